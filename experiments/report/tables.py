"""Reading results, and writing Markdown."""

import re

import pandas as pd

from experiments.runner import RESULTS


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(RESULTS / f"{name}.csv")


def markdown(table: pd.DataFrame, columns: dict[str, str]) -> str:
    """`columns` maps each heading to a format for a row. A cell with a missing value is blank."""
    cells = [[form.format(**row) for form in columns.values()] for row in table.to_dict("records")]
    lines = [list(columns), ["---"] * len(columns)]
    lines += [
        ["" if "nan" in re.findall("[a-z]+", cell) else cell for cell in row] for row in cells
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def span(values: pd.Series, form: str = ".1f") -> str:
    return " to ".join(dict.fromkeys(f"{end:{form}}" for end in (values.min(), values.max())))
