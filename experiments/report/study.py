"""The generated parts of the study's page."""

import numpy as np
import pandas as pd

from experiments.report.tables import markdown, read, span
from experiments.runner import HERE
from torchcure import simulation

_KEYS = ["n", "cured", "setting", "parameter"]
_SOURCES = ["published", "paper", "thin", "zero", "open"]
_PARAMETERS = {"Intercept": "0", "w1": "1", "w2": "2"}
# With 160 comparisons, chance alone passes this limit about one time in three.
_Z_LIMIT = 3


def _ours() -> pd.DataFrame:
    table = read("paper_simulations")
    letter = table["part"].map({"incidence": "β", "latency": "γ"})
    return table.assign(parameter=letter + table["term"].map(_PARAMETERS))


def _published() -> pd.DataFrame:
    """With Monte Carlo errors for 500 replicates, and each coefficient named as in `_ours`."""
    table = pd.read_csv(HERE / "published_simulations.csv").rename(
        columns={"cured_percent": "cured"}
    )
    table["parameter"] = table["parameter"].str.replace("beta", "β").str.replace("gamma", "γ")
    # Table 3 calls the coefficient of w2 β1.
    table.loc[(table["table"] == 3) & (table["parameter"] == "β1"), "parameter"] = "β2"
    table["bias_se"], table["ese_se"] = table["ese"] / 500**0.5, table["ese"] / 998**0.5
    for name in ("cv90", "cv95"):
        table[f"{name}_se"] = np.sqrt(table[name] * (100 - table[name]) / 500)
    return table.assign(spec="published")


def long_follow_up() -> pd.DataFrame:
    return _ours().query("spec == 'thin' and setting <= 2")


def by_size() -> str:
    groups = long_follow_up().groupby(["part", "n"])
    table = groups.agg(mean=("cv95", "mean"), cover=("cv95", span))
    table["ratio"] = groups.apply(
        lambda x: (x["median_sd"] / x["ese"]).mean(), include_groups=False
    )
    columns = {"Part": "{part}", "n": "{n}", "Mean coverage": "{mean:.1f}", "By cell": "{cover}"}
    return markdown(table.reset_index(), columns | {"Posterior sd over true spread": "{ratio:.2f}"})


def overview() -> str:
    def describe(rows: pd.DataFrame) -> pd.Series:
        fits = rows.drop_duplicates(["n", "cured", "setting"])
        counts = fits[["replicates", "unconverged"]].sum()
        return pd.concat(
            [counts, pd.Series({"cover": span(rows["cv95"]), "bias": span(rows["bias"], "+.3f")})]
        )

    table = _ours().assign(settings=lambda rows: np.where(rows["setting"] <= 2, "1, 2", "3, 4"))
    table = table.sort_values("settings", kind="stable").groupby(["settings", "spec"], sort=False)
    table = table.apply(describe, include_groups=False)
    columns = {"Settings": "{settings}", "Fit": "{spec}", "Data sets": "{replicates:,.0f}"}
    columns |= {"Not converged": "{unconverged:,.0f}", "Bias": "{bias}", "95% coverage": "{cover}"}
    return markdown(table.reset_index(), columns)


def _pairs(rows: str) -> pd.DataFrame:
    """Each figure under `Spec.paper()` beside the published one, with their difference's z."""
    both = _ours().query(f"spec == 'paper' and {rows}").merge(_published(), on=_KEYS)
    pairs = pd.concat(
        both[_KEYS].assign(
            measure=name,
            ours=both[f"{name}_x"],
            published=both[f"{name}_y"],
            error=np.hypot(both[f"{name}_se_x"], both[f"{name}_se_y"]),
        )
        for name in ("bias", "cv90", "cv95", "ese")
    )
    return pairs.assign(z=(pairs["ours"] - pairs["published"]) / pairs["error"])


def disagreements() -> str:
    pairs = _pairs("setting <= 2")
    apart = pairs[pairs["z"].abs() > _Z_LIMIT]
    return (
        f"Of the {len(pairs)} biases, coverages and ESEs in the paper's Tables 1 and 2, "
        f"{len(apart)} differ from ours under\n`Spec.paper()` by more than {_Z_LIMIT} Monte Carlo "
        f"errors of the difference, and {(apart['setting'] == 2).sum()} of those are in setting 2."
    )


def short_follow_up() -> str:
    table = pd.concat([_published(), _ours()]).query("setting > 2")
    cells = table.assign(cell=table.apply("{0.bias:+.2f} ({0.cv95:.0f}%)".format, axis=1))
    wide = cells.pivot(index=["setting", "cured", "parameter"], columns="spec", values="cell")
    wide = (
        wide.reset_index()
        .query("parameter != 'β2' and cured == 25")
        .sort_values(["parameter", "setting"])
    )
    horizons = [simulation.scenario(setting, 25).horizon for setting in wide["setting"]]
    limit = np.log1p(-simulation.baseline_survival(horizons))
    wide["limit"] = np.where(wide["parameter"] == "β0", limit, np.nan)
    columns = {"Coefficient": "{parameter}", "Setting": "{setting}"}
    return markdown(
        wide, columns | {"log F0(T)": "{limit:+.2f}"} | {s: f"{{{s}}}" for s in _SOURCES}
    )


def table4() -> str:
    table = read("paper_application")
    sd = table["sd"].map(lambda sd: "" if np.isnan(sd) else f" ({sd:.2f})")
    cells = table.assign(cell=table["median"].map("{:.3f}".format) + sd)
    sources = ["published", "paper, mode", "paper, univariate", "paper, block", "thin", "zero"]
    wide = cells.pivot(index=["part", "term"], columns="source", values="cell")[sources]
    wide.loc[("largest R-hat", ""), :] = table.groupby("source")["rhat"].max().map("{:.2f}".format)
    columns = {"Median (sd)": "{part} {term}"} | {source: f"{{{source}}}" for source in sources}
    return markdown(wide.reset_index(), columns)


def paper_chains() -> str:
    chains = read("paper_chains")
    return (
        f"The six univariate chains put the intercept's median at {span(chains['median'], '.2f')}, "
        f"with sds of {span(chains['sd'], '.2f')}."
    )


def calibration() -> str:
    table = read("calibration")
    worst = table.loc[table.groupby("sampler", sort=False)["p"].idxmin()]
    worst["adjusted"] = (worst["p"] * len(table) / len(worst)).clip(upper=1)
    columns = {"Sampler": "{sampler}", "Least p": "{p:.2g}", "For": "{quantity}"}
    return markdown(worst, columns | {"After Bonferroni's correction": "{adjusted:.2g}"})
