"""The head's outputs go straight into other libraries' metrics, which then agree."""

import pytest
import torch
from sksurv import metrics
from sksurv.util import Surv
from torchsurv.metrics.auc import Auc
from torchsurv.metrics.brier_score import BrierScore
from torchsurv.metrics.cindex import ConcordanceIndex
from torchsurv.stats.ipcw import get_ipcw

import torchcure as tc


@torch.no_grad()
def test_concordance_auc_and_brier_score(trial):
    time, event = torch.tensor(trial["time"]).float(), torch.tensor(trial["event"] == 1)
    x, times = torch.tensor(trial[["w1", "w2"]].to_numpy()).float(), torch.tensor([4.0, 8.0, 12.0])
    head = tc.CureHead.from_outcomes(time, event)
    law = head(0.3 + x @ torch.tensor([1.0, -0.75]), x @ torch.tensor([0.4, -0.4]))
    survival, y = law.survival(times), Surv.from_arrays(event, time)
    risk = 1 - survival[:, 1]
    weights = {"weight": get_ipcw(event, time), "weight_new_time": get_ipcw(event, time, times)}

    concordance = ConcordanceIndex()(risk, event, time)
    assert concordance > 0.7
    assert concordance == pytest.approx(metrics.concordance_index_censored(event, time, risk)[0])
    auc = Auc()(1 - survival, event, time, new_time=times, **weights)
    assert auc.numpy() == pytest.approx(
        metrics.cumulative_dynamic_auc(y, y, 1 - survival, times)[0]
    )
    brier = BrierScore()(survival, event, time, new_time=times, **weights)
    assert brier.numpy() == pytest.approx(metrics.brier_score(y, y, survival, times)[1], rel=1e-5)
