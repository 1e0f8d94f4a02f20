"""The generated parts of the pages on data, designs, terms, networks and saved fits."""

import textwrap

import pandas as pd

from experiments.report.tables import markdown, read, span
from torchcure.formulas.expressions import LISTED_TRANSFORMS


def band_error() -> str:
    columns = {"Draws": "{draws:,}", "Error of the median": "{median:.3f}"}
    return markdown(read("band_error"), columns | {"Of a 95% band's end": "{ends:.3f}"})


def text() -> str:
    columns = {"Model": "{model}", "Error": "{error:.3f}", "Coverage, %": "{coverage:.1f}"}
    columns |= {"Mean width": "{width:.2f}", "Log score": "{log_score:.3f}"}
    return markdown(read("text"), columns | {"Seconds to fit": "{seconds:.1f}"})


def sweep() -> str:
    table = read("cohort_sweep").fillna("")
    kinds = {"Refused at first for": "errors_first", "Warned of": "warnings"}
    counts = [
        table[column]
        .str.get_dummies("; ")
        .groupby(table["parts"])
        .sum()
        .T.rename(f"{verb} {{}}".format)
        for verb, column in kinds.items()
    ]
    converged = ~table["warnings"].str.contains("not converged")
    totals = pd.DataFrame({"Fitted in the end": True, "Converged": converged}).groupby(
        table["parts"]
    )
    rows = pd.concat([totals.sum().T, *counts]).drop("Warned of not converged", errors="ignore")
    columns = {"Cohorts": "{index}", "Incidence only": "{incidence}", "Both parts": "{both}"}
    return markdown(rows.reset_index(), columns)


def mixture() -> str:
    columns = {"Coefficient": "{part}: {term}", "Median (sd)": "{median:.3f} ({sd:.3f})"}
    return markdown(
        read("mixture"), columns | {"smcure": "{smcure:.3f}", "Gap, in sds": "{gap_in_sd:.2f}"}
    )


def baselines() -> str:
    columns = {"Baseline": "{baseline}", "LPML": "{lpml:.1f}", "Largest gap": "{km_gap:.3f}"}
    return markdown(read("baselines"), columns)


def designs() -> str:
    def describe(rows: pd.DataFrame) -> pd.Series:
        worst = rows.loc[rows["bias"].abs().idxmax()]
        return pd.concat(
            [
                worst[["part", "term", "bias", "bias_se", "unconverged"]],
                pd.Series({"cover": span(rows["cv95"])}),
            ]
        )

    groups = read("designs").groupby(["design", "analysis"], sort=False)
    columns = {"Case": "{design}", "Analysis": "{analysis}", "95% coverage": "{cover}"}
    columns |= {"Largest bias (se)": "{bias:+.3f} ({bias_se:.3f})", "In": "{part}: {term}"}
    table = groups.apply(describe, include_groups=False).reset_index()
    return markdown(table, columns | {"Not converged": "{unconverged:.0f}"})


def causes_coverage() -> str:
    columns = {"Data": "{study}", "Quantity": "{quantity}"}
    columns |= {"Coverage, % (se)": "{coverage:.1f} ({se:.1f})"}
    columns |= {"By profile and time": "{least:.1f} to {most:.1f}"}
    columns |= {"Largest bias (se)": "{bias:+.4f} ({bias_se:.4f})", "Of": "{truth:.3g}"}
    return markdown(read("causes_coverage"), columns | {"Converged": "{converged:.0f}"})


def networks() -> str:
    table = read("networks")
    names = {"log_likelihood": "Log-likelihood ↑", "brier": "Integrated Brier ↓"}
    names |= {"concordance": "Concordance ↑", "cure_error": "Cure error ↓"}
    for name in names:
        error = table[f"{name}_se"].map(lambda se: f" ({se:.4f})" if se else "")
        table[name] = table[name].map("{:.4f}".format) + error
    columns = {heading: f"{{{name}}}" for name, heading in names.items()}
    return markdown(table, {"Data": "{data}", "Model": "{model}"} | columns)


def terms_coverage() -> str:
    columns = {"Quantity": "{quantity}", "Coverage, % (se)": "{coverage:.1f} ({se:.1f})"}
    table = read("terms_coverage")
    table["quantity"] = table["quantity"].str.replace("|", r"\|")
    return markdown(table, columns | {"Bias": "{bias:+.3f}"})


def wide_features() -> str:
    columns = {"Data": "{data}", "Rows fitted": "{rows}", "Columns": "{columns:,}"}
    columns |= {"Ours": "{ours:.3f}", "Ridge Cox": "{cox:.3f}"}
    columns |= {"Difference (se)": "{gap:+.3f} ({gap_se:.3f})", "Ours converged": "{converged:.0%}"}
    return markdown(read("wide_features"), columns)


def transforms() -> str:
    return textwrap.fill(", ".join(f"`{name}`" for name in sorted(LISTED_TRANSFORMS)), 100)


def head_tail() -> str:
    columns = {"F(T) is taken at": "{rule}", "Linear, with a bias": "{bias:.3f}"}
    columns |= {"Linear, uncentred inputs": "{raw:.3f}", "MLP": "{mlp:.3f}"}
    return markdown(read("head_tail"), columns | {"Latency sd": "{sd:.2f}"})
