"""The generated parts of every page but the study's."""

import textwrap

import pandas as pd

from experiments.report.study import default_coverage
from experiments.report.tables import markdown, read, span
from torchcure.analysis.reading.formulas import LISTED_TRANSFORMS


def headlines() -> str:
    ratio = read("speed").query("contender == 'torchcure'").set_index("data")["ratio"]
    seconds = read("size").query("dtype == 'float64' and covariates == 10")
    seconds = seconds.set_index(["method", "rows"])["seconds"]
    return (
        f"- **Speed:** {ratio['e1684']:.0f} times the effective draws a second of compiled NumPyro "
        f"NUTS on e1684,\n  and {ratio['colon']:.0f} times on a colon cancer trial, "
        "on one thread.\n- **Size:** with 20 covariates, MCMC on 100,000 rows takes "
        f"{seconds['mcmc', 100_000]:.0f} s, and a Laplace fit to a million\n"
        f"  rows {seconds['laplace', 1_000_000]:.0f} s.\n"
        "- **Calibration:** in the paper's simulations with long follow-up, 95% intervals cover "
        f"{span(default_coverage())}%."
    )


def speed() -> str:
    columns = {"Data": "{data}", "Contender": "{contender}", "Seconds": "{seconds:.2f}"}
    columns |= {"ESS": "{ess:,.0f}", "ESS a second": "{rate:,.0f}"}
    columns |= {"Its range": "{min_rate:,.0f} to {max_rate:,.0f}", "Ratio": "{ratio:.1f}"}
    columns["Ratio in tail ESS"] = "{tail_ratio:.1f}"
    table = read("speed")
    # Laplace draws are of an approximation, so their ESS is not comparable.
    table.loc[table["contender"].str.contains("Laplace"), "ess":] = float("nan")
    return markdown(table, columns)


def cold_start() -> str:
    return markdown(read("cold_start"), {"Contender": "{contender}", "Seconds": "{seconds:.1f}"})


def gradient() -> str:
    columns = {"Data": "{data}", "Gradient, µs": "{gradient:.0f}"}
    columns |= {"Exponentials, µs": "{exponentials:.0f}", "Ratio": "{ratio:.1f}"}
    return markdown(read("gradient").eval("ratio = gradient / exponentials"), columns)


def many_fits() -> str:
    columns = {"Contender": "{contender}", "Chains, warm-up, draws": "{chains}, {warmup}, {draws}"}
    columns |= {"Seconds a data set": "{seconds_each:.3f}", "Speed-up": "{ratio:.1f}"}
    return markdown(read("many_fits"), columns)


def size() -> str:
    columns = {
        "Method": "{method}, {dtype}",
        "Rows": "{rows:,}",
        "Covariates a part": "{covariates}",
    }
    columns |= {"Chains": "{chains:.0f}", "Seconds": "{seconds:.1f}", "Peak GB": "{peak_gb:.2f}"}
    columns |= {"Added by the fit": "{added_gb:.2f}", "Least ESS": "{least_ess:,.0f}"}
    table = read("size")
    table[["chains", "least_ess"]] = table[["chains", "least_ess"]].where(table["method"] == "mcmc")
    return markdown(table, columns | {"Converged": "{converged}"})


def precision() -> str:
    columns = {"Posterior": "{statistic}", "Coefficients": "{coefficients}"}
    columns |= {"Root mean square": "{rms_z:.2f}", "Largest": "{largest_z:.2f}"}
    return markdown(read("precision"), columns)


def compilation() -> str:
    columns = {"Rows": "{rows:,}", "Extra seconds at first": "{extra_seconds:.0f}"}
    columns |= {"ms an iteration, eager": "{eager_ms:.1f}", "compiled": "{compiled_ms:.1f}"}
    return markdown(read("compilation"), columns | {"Pays after, draws": "{pays_after:,.0f}"})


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


def networks() -> str:
    table = read("networks")
    names = {"log_likelihood": "Log-likelihood ↑", "brier": "Integrated Brier ↓"}
    names |= {"concordance": "Concordance ↑", "cure_error": "Cure error ↓"}
    for name in names:
        error = table[f"{name}_se"].map(lambda se: f" ({se:.4f})" if se else "")
        table[name] = table[name].map("{:.4f}".format) + error
    columns = {heading: f"{{{name}}}" for name, heading in names.items()}
    return markdown(table, {"Data": "{data}", "Model": "{model}"} | columns)


def transforms() -> str:
    return textwrap.fill(", ".join(f"`{name}`" for name in sorted(LISTED_TRANSFORMS)), 100)
