"""The warnings and errors that users may want to catch or filter."""

import os
import sys
import warnings
from collections.abc import Mapping
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep


class ConvergenceWarning(UserWarning):
    """The mode search or the chains may not describe the posterior."""


class FollowUpWarning(UserWarning):
    """Follow-up looks too short to tell cure from a late event."""


class DataWarning(UserWarning):
    """The data can be fitted, but something in them looks unintended or uninformative."""


class MisfitWarning(UserWarning):
    """The fitted curves miss the data by more than chance explains."""


def warn(*issued: Warning) -> None:
    """Issue warnings at the user's line, however deep in the package they arose."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for warning in issued:
        warnings.warn(warning, stacklevel=level)


def interruption(fits: Mapping[Any, Any]) -> KeyboardInterrupt:
    """Ctrl-C, passed on by a job of several fits, with those that were drawn as its `fits`."""
    error = KeyboardInterrupt(
        f"The fits so far, {list(fits)}, are this exception's `fits`. "
        "At a prompt that is sys.last_value.fits."
    )
    vars(error)["fits"] = dict(fits)
    return error
