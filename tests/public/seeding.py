"""Settings that make a Hypothesis test repeatable."""

from hypothesis import settings


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        report_multiple_bugs=False,
    )
