"""From a file to the kind of fit that it holds."""

from typing import Any

from torchcure import storage
from torchcure._torch_settings import with_default_settings
from torchcure.results.causes_fit import CausesFit
from torchcure.results.fit import Fit


@with_default_settings
def load(path: storage.File) -> Any:
    """Read the `Fit` or `CausesFit` that `save` wrote, onto the CPU. No code in the file is run.

    `path` may also be a binary file object, which is read to its end and left open.

    Example:
        >>> fit.save("trial.fit")  # see `Fit`
        >>> tc.load("trial.fit").summary().equals(fit.summary())
        True
    """
    saved = storage.read(path)
    return CausesFit(saved) if isinstance(saved, list) else Fit(saved)
