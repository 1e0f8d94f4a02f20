"""The models that no frozen sample holds yet come back from a file and from a pickle."""

import io
import pickle

import pytest
from pandas.testing import assert_frame_equal

import torchcure as tc

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("latency", ["w1", "strata(site)"])
@pytest.mark.parametrize("family", ["promotion", "mixture", "none"])
@pytest.mark.parametrize("name", ["exponential", "weibull", "lognormal"])
def test_a_parametric_fit(trial, quick_fit, name, family, latency):
    spec, incidence = tc.Spec.parametric(name, family), None if family == "none" else "w2"
    fit = quick_fit(trial, spec=spec, incidence=incidence, latency=latency, draws=20)
    fit.save(file := io.BytesIO(), include_data=True)
    others = tc.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(fit))
    fit.extend(2)
    for other in others:
        assert_frame_equal(other.extend(2).summary(), fit.summary())
        assert_frame_equal(other.survival(trial[:3], [2, 50]), fit.survival(trial[:3], [2, 50]))
    law = fit.to_module()(*fit.design_matrices(trial[:3]))
    assert pickle.loads(pickle.dumps(law)).survival([2, 50]).equal(law.survival([2, 50]))
