"""Fits on their way between processes."""

import pickle
from multiprocessing.reduction import ForkingPickler

from torchcure.frames.state import FitState
from torchcure.lifetables.hazard import Rates
from torchcure.posterior.run import Run


def send_by_value() -> None:
    """Have multiprocessing copy the tensors of a fit, a posterior or a life table.

    Torch would move each to shared memory, where it holds a file descriptor for as long as it
    lives. A fit has dozens, so a pool's results would soon use up all that a process may have.
    """
    for kind in (FitState, Run, Rates):
        ForkingPickler.register(kind, lambda whole: (pickle.loads, (pickle.dumps(whole),)))
