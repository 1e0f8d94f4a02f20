"""From a file or a pickle to the kind of fit that it holds."""

from typing import Any

from torchcure import storage
from torchcure._pickling import pickle_as_contents
from torchcure._records import saved
from torchcure._torch_settings import with_default_settings
from torchcure.results.causes_fit import CausesFit
from torchcure.results.fit import Fit, state_of


@with_default_settings
def load(path: storage.File) -> Any:
    """Read the `Fit` or `CausesFit` that `save` wrote, onto the CPU. No code in the file is run.

    `path` may also be a binary file object, which is read to its end and left open.

    Example:
        >>> fit.save("trial.fit")  # see `Fit`
        >>> tc.load("trial.fit").summary().equals(fit.summary())
        True
    """
    found = storage.read(path)
    return CausesFit(found) if isinstance(found, list) else Fit(found)


def _causes_fit(fits: dict[Any, Fit]) -> CausesFit:
    return CausesFit([state_of(fit) for fit in fits.values()])


saved("fit", in_files=False)(Fit)
saved("causes_fit", build=_causes_fit, in_files=False)(CausesFit)
pickle_as_contents(Fit, by_value=True)
pickle_as_contents(CausesFit, by_value=True)
