"""The generated parts on the metrics of validation, and on the comparison of models."""

import textwrap

import pandas as pd

from experiments.report.tables import markdown, read, span

_OURS = {"linear": "Linear", "smooths": "`s()`", "net": "`net`"}
_PEERS = {"cox": "Cox", "forest": "Forest", "boosting": "Boosting"}


def validation_coverage() -> str:
    groups = read("validation_coverage").groupby("design", sort=False)
    table = groups.agg(sets=("sets", "max"), mean=("coverage", "mean"), range=("coverage", span))
    columns = {"Design": "{design}", "Data sets": "{sets}", "Mean coverage, %": "{mean:.1f}"}
    return markdown(table.reset_index(), columns | {"Over metrics and times": "{range}"})


def validation_noise() -> str:
    fitted, held = read("validation_noise").itertuples()
    text = (
        f"Over {held.sets} data sets of 200 rows, eight covariates of pure noise have a mean AUC "
        f"of {fitted.auc:.3f} on the fitted rows, and of {held.auc:.3f} (standard error "
        f"{held.se:.3f}) when cross-validated. The cross-validated interval covers 0.5 in "
        f"{held.coverage:.0f}% of them."
    )
    return textwrap.fill(text, 100)


def validation_speed() -> str:
    columns = {"Library": "{library}", "Rows": "{rows:,}", "C-index": "{concordance:.4f}"}
    return markdown(read("validation_speed"), columns | {"Seconds": "{seconds:.3g}"})


def model_concordance() -> str:
    table = read("model_comparison").query("versus == 'none' and metric == 'concordance'")
    wide = table.pivot_table("estimate", ["data", "rows"], "model", sort=False).reset_index()
    columns = {title: f"{{{name}:.3f}}" for name, title in (_OURS | _PEERS).items()}
    return markdown(wide, {"Cohort": "{data}", "Rows": "{rows:,}"} | columns)


def model_differences() -> str:
    """Each pair's mean difference, and the cohorts whose interval lies on either side of 0."""
    rows = []
    for (model, peer), pair in read("model_comparison").groupby(["model", "versus"], sort=False):
        if peer == "none":
            continue
        row = {"pair": f"{_OURS[model]} less {_PEERS[peer]}"}
        for metric, own in pair.groupby("metric"):
            above, below = (own["lower"] > 0).sum(), (own["upper"] < 0).sum()
            wins, losses = (above, below) if metric == "concordance" else (below, above)
            row |= {metric: own["estimate"].mean(), f"{metric}_record": f"{wins}, {losses}"}
        rows.append(row)
    columns = {"Difference": "{pair}", "C-index": "{concordance:+.3f}"}
    columns |= {
        "Wins, losses": "{concordance_record}",
        "Integrated Brier": "{integrated_brier:+.4f}",
    }
    return markdown(pd.DataFrame(rows), columns | {"Its wins, losses": "{integrated_brier_record}"})
