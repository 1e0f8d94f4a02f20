"""Bayesian P-spline cure models for survival data, in PyTorch."""

from torchcure import datasets, integrations, plots, simulation
from torchcure import legacy as _legacy
from torchcure import reporting as _reporting  # noqa: F401 (it registers the writer of reports)
from torchcure._version import __version__ as __version__
from torchcure.checks.follow_up import check_follow_up
from torchcure.empirical.follow_up import FollowUp
from torchcure.exceptions import ConvergenceWarning, DataWarning, FollowUpWarning, MisfitWarning
from torchcure.fitting import fit, fit_causes, fit_many, pool
from torchcure.frames.durations import durations
from torchcure.lifetables.table import LifeTable
from torchcure.model.data import CureData
from torchcure.model.spec import Spec
from torchcure.networks.sampling import sample_networks
from torchcure.nn.causes import CausesDistribution
from torchcure.nn.distribution import CureDistribution
from torchcure.nn.head import CureHead
from torchcure.nn.regression import PromotionTimeCure
from torchcure.posterior.tensors import Mode, Posterior, find_mode, sample
from torchcure.results.causes_fit import CausesFit
from torchcure.results.comparison import compare
from torchcure.results.fit import Fit
from torchcure.results.loading import load
from torchcure.validation.evaluation import evaluate

__all__ = [
    "CausesDistribution",
    "CausesFit",
    "ConvergenceWarning",
    "CureData",
    "CureDistribution",
    "CureHead",
    "DataWarning",
    "Fit",
    "FollowUp",
    "FollowUpWarning",
    "LifeTable",
    "MisfitWarning",
    "Mode",
    "Posterior",
    "PromotionTimeCure",
    "Spec",
    "check_follow_up",
    "compare",
    "datasets",
    "durations",
    "evaluate",
    "find_mode",
    "fit",
    "fit_causes",
    "fit_many",
    "integrations",
    "load",
    "plots",
    "pool",
    "sample",
    "sample_networks",
    "simulation",
]

_legacy.accept_old_pickles()
