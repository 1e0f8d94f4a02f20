"""The warning of a head that is trained on events past its horizon."""

import warnings

import pytest
import torch

import torchcure as tc


def said(head, time, event, batch, epochs=3, **columns):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        for rows in torch.cat([torch.randperm(len(time)) for _ in range(epochs)]).split(batch):
            own = {name: values[rows] for name, values in columns.items()}
            law = head(torch.zeros(len(rows)))
            head.loss(law, time[rows], event[rows], dataset_size=len(time), **own)
    return [str(warning.message) for warning in seen if warning.category is tc.DataWarning]


@pytest.mark.parametrize("tail", ["thin", "zero", "open"])
@pytest.mark.parametrize(("n", "batch"), [(100, 1), (100, 100), (12, 4)])
def test_a_placeholder_horizon_warns_once(tail, n, batch):
    head = tc.CureHead(1.0, tc.Spec(tail=tail))
    (message,) = said(head, torch.linspace(0.5, 10, n), torch.ones(n), batch)
    assert "from_outcomes" in message


def test_weights_count():
    time, event = torch.tensor([0.5, 2.0]), torch.ones(2)
    assert said(tc.CureHead(1.0), time, event, 2, weights=torch.tensor([500.0, 500.0]))
    assert not said(tc.CureHead(1.0), time, event, 2, weights=torch.tensor([500.0, 0.0]))


@pytest.mark.filterwarnings("ignore::torchcure.DataWarning")
@pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")
def test_events_up_to_the_last_that_chose_the_horizon_never_warn_even_after_a_checkpoint():
    # Too few outlast the last events, so the thin tail's horizon leaves them past it.
    time = torch.cat([torch.rand(50), torch.full((2,), 2.0), torch.full((9,), 3.0)])
    event = time < 3
    head, resumed = tc.CureHead.from_outcomes(time, event), tc.CureHead(1.0)
    time, event = torch.cat([time, torch.full((50,), 2.0)]), torch.cat([event, torch.ones(50) > 0])
    resumed.load_state_dict(head.state_dict())
    assert head.horizon < 1
    assert said(head, time, event, 10) == said(resumed, time, event, 10) == []
    assert said(resumed, 12 * time, event, 10)


def test_a_few_late_events_never_add_up_and_scoring_does_not_count():
    time, event = torch.linspace(0, 1.3, 40), torch.ones(40)
    assert not said(tc.CureHead(1.0), time, event, 8, epochs=10)
    with torch.no_grad():
        assert not said(tc.CureHead(0.1), time, event, 8)
