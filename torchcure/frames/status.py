"""A column that says how each row ended: by one of several causes, or by censoring."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchcure.columns.reading import (
    Label,
    column_name,
    find_column,
    find_levels,
    level_codes,
    listed,
)

MOST_CAUSES = 20

_CENSORING = re.compile(r"cnsr|censor|(?<![a-z])(cens?|alive|survived|event.?free)(?![a-z])")
_NEGATED = re.compile(r"(?<![a-z])(un|no[nt]?).?(cnsr|cens|alive)")


def names_censoring(name: str) -> bool:
    """Whether a column's name, such as CNSR or isCensored, suggests that 1 marks a censoring."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).casefold()
    return bool(_CENSORING.search(words)) and not _NEGATED.search(words)


@dataclass(frozen=True)
class Status:
    """A column of causes, read as the event column of one of them."""

    column: str
    cause: Label
    causes: tuple[Label, ...]
    censored: tuple[Label, ...]

    @property
    def levels(self) -> list[Label]:
        """The labels of the causes, and then those that mark censoring."""
        return [*self.causes, *self.censored]

    def codes(self, frame: pd.DataFrame) -> NDArray[np.intp]:
        """Each row's position among the causes, or −1 if it is censored."""
        codes = level_codes(find_column(frame, self.column), self.levels)
        return np.where(codes < len(self.causes), codes, -1)

    def is_own(self, frame: pd.DataFrame) -> NDArray[np.bool_]:
        """Which rows ended by this cause."""
        return np.equal(self.codes(frame), self.causes.index(self.cause))

    def argument_for_cause(self, name: str, given: Any) -> Any:
        """This cause's part of an argument, which is for all causes or is a dict by cause."""
        if not isinstance(given, Mapping):
            return given
        if unknown := [key for key in given if key not in self.causes]:
            raise ValueError(
                f"{name} has an entry for {listed(unknown)}, but the causes in column "
                f"{self.column!r} are {listed(self.causes, MOST_CAUSES)}."
            )
        return given.get(self.cause)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put the cause's name before the message of any ValueError."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"For cause {self.cause!r}: {error}") from error


def by_cause(warnings: Mapping[Label, list[Warning]]) -> list[Warning]:
    """Merge the causes' warnings, so that each appears once and names its causes."""
    found = defaultdict(list)
    for cause, of_cause in warnings.items():
        for warning in of_cause:
            found[type(warning), str(warning)].append(cause)
    return [
        kind(f"For cause{'s' * (len(causes) > 1)} {listed(causes)}: {text}")
        for (kind, text), causes in found.items()
    ]


def read_statuses(frame: pd.DataFrame, cause: Any, censored: Any) -> list[Status]:
    """Read a `Status` for each cause, in a categorical column's order, or else sorted."""
    name = column_name("cause", cause)
    levels = find_levels(find_column(frame, name))
    marks = list(censored) if pd.api.types.is_list_like(censored) else [censored]
    marks = [] if censored is None else marks
    marks = [str(mark) if isinstance(mark, bytes) else mark for mark in marks]  # as labels are read
    if absent := [mark for mark in marks if mark is pd.NA or mark not in levels]:
        texts = {str(level).casefold(): level for level in levels}
        close = get_close_matches(str(absent[0]).casefold(), texts, 1)
        hint = f"Did you mean {texts[close[0]]!r}? " if close else ""
        raise ValueError(
            f"censored is {listed(absent)}, but column {name!r} holds only {listed(levels, 12)}. "
            f"{hint}If no row is censored, pass censored=None."
        )
    causes = tuple(level for level in levels if level not in marks)
    if not 2 <= len(causes) <= MOST_CAUSES:
        remedy = "For one kind of event, use tc.fit." if len(causes) < 2 else "Merge the rare ones."
        raise ValueError(
            f"Column {name!r} must hold 2 to {MOST_CAUSES} causes besides censoring, but it holds "
            f"{listed(causes) or 'none'}. {remedy}"
        )
    others = tuple(level for level in levels if level in marks)
    return [Status(name, label, causes, others) for label in causes]
