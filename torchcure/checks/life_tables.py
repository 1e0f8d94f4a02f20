"""Warnings of a life table that does not suit the rows."""

from collections.abc import Iterator

from torchcure.frames.problem import Problem


def table_misses_the_rows(problem: Problem) -> Iterator[Warning]:
    if (link := problem.schema.outcomes.link) is not None:
        yield from link.cautions(link.lives(problem.frame), problem.rows)
