"""The generated parts of the performance page, and the README's headlines."""

import numpy as np
import pandas as pd

from experiments.report.study import long_follow_up
from experiments.report.tables import markdown, read, span

_RESAMPLES = 10_000


def _rounds(name: str) -> pd.DataFrame:
    return read(name).eval("rate = ess / seconds\ntail_rate = tail / seconds")


def _medians(name: str) -> pd.DataFrame:
    return _rounds(name).groupby(["data", "contender"], sort=False).median()


def _advantage(rounds: pd.DataFrame, peer: str) -> dict[str, float]:
    """Our median rate over a peer's, with a 90% interval from resampling the rounds."""
    rates = rounds.pivot(index="seed", columns="contender")
    ours, theirs = (rates["rate", name].to_numpy() for name in ("torchcure", peer))
    picks = np.random.default_rng(0).integers(len(ours), size=(_RESAMPLES, len(ours)))
    low, high = np.quantile(np.median(ours[picks], 1) / np.median(theirs[picks], 1), [0.05, 0.95])
    tails = rates["tail_rate"].median()
    figures = {"ratio": np.median(ours) / np.median(theirs), "low": low, "high": high}
    return figures | {
        "tail": tails["torchcure"] / tails[peer],
        "best": np.median(ours) / theirs.max(),
    }


def _advantages(name: str = "speed") -> pd.DataFrame:
    return pd.DataFrame(
        {"data": data, "peer": peer} | _advantage(rounds, peer)
        for data, rounds in _rounds(name).groupby("data", sort=False)
        for peer in rounds["contender"].unique()
        if peer != "torchcure"
    )


def _large() -> pd.DataFrame:
    return read("large").groupby(["data", "method", "contender", "threads"], sort=False).median()


def headlines() -> str:
    closest = _advantages().query("data == 'e1684'").sort_values("ratio")
    first, second = closest.itertuples()
    seconds = _large()["seconds"]["1,000,000 rows", :, "ours", 1]
    return (
        f"- **Speed:** on e1684, {first.ratio:.0f} times the effective draws a second of "
        f"{first.peer}, the strongest peer,\n  and {second.ratio:.0f} times those of "
        f"{second.peer}, on one thread.\n- **Size:** a million rows with 20 covariates take "
        f"{seconds['mcmc']:.0f} s by MCMC, and {seconds['laplace']:.0f} s by Laplace.\n"
        "- **Calibration:** in the paper's simulations with long follow-up, 95% intervals cover "
        f"{span(long_follow_up()['cv95'])}%."
    )


def speed() -> str:
    columns = {"Data": "{data}", "Contender": "{contender}", "Seconds": "{seconds:.2f}"}
    columns |= {"ESS": "{ess:,.0f}", "ESS a second": "{rate:,.0f}", "Its range": "{range}"}
    ranges = _rounds("speed").groupby(["data", "contender"])["rate"].apply(span, ",.0f")
    return markdown(_medians("speed").assign(range=ranges).reset_index(), columns)


_RATIOS = {"Data": "{data}", "Peer": "{peer}", "Ratio": "{ratio:.1f}", "In tail ESS": "{tail:.1f}"}
_RATIOS |= {"To its best round": "{best:.1f}"}


def advantage() -> str:
    return markdown(
        _advantages(), _RATIOS | {"The ratio's 90% interval": "{low:.0f} to {high:.0f}"}
    )


def terms_speed() -> str:
    return markdown(_advantages("terms_speed"), _RATIOS)


def terms_size() -> str:
    columns = {"Term": "{kind}", "Rows": "{rows:,}", "Levels or columns": "{size:,}"}
    columns |= {"Seconds": "{seconds:.0f}", "Peak GB": "{peak_gb:.2f}", "ESS of σ": "{ess:,.0f}"}
    return markdown(read("terms_size"), columns | {"Converged": "{converged}"})


def large() -> str:
    table = _large().reset_index()
    table["tail"] = table["tail"].where(table["method"] == "mcmc")
    table["code"] = table["contender"].map({"ours": "this", "other": "1e5cc35"})
    columns = {"Data": "{data}", "Method": "{method}", "Code": "{code}", "Threads": "{threads}"}
    columns |= {"Seconds": "{seconds:.1f}", "Peak GB": "{peak_gb:.2f}"}
    return markdown(table, columns | {"Least tail ESS": "{tail:,.0f}"})


def variants() -> str:
    table = _medians("variants")
    shares = table.div(table.xs("default", level="contender"), level="data")
    table = table.assign(time=shares["seconds"], gain=shares["rate"]).reset_index()
    # Laplace draws are of an approximation, so their ESS is not comparable.
    table.loc[table["contender"] == "Laplace", ["rate", "gain"]] = float("nan")
    columns = {"Data": "{data}", "Variant": "{contender}", "Seconds": "{seconds:.2f}"}
    columns |= {"Against the default": "{time:.2f}", "ESS a second": "{rate:,.0f}"}
    return markdown(table, columns | {"Against the default's": "{gain:.3g}"})


def cold_start() -> str:
    table = read("cold_start").groupby("contender", sort=False).median().reset_index()
    return markdown(table, {"Contender": "{contender}", "Seconds": "{seconds:.1f}"})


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


def scoring() -> str:
    columns = {
        "Call": "{call}",
        "Rows": "{rows:,}",
        "ms": "{ms:.3g}",
        "lifelines, ms": "{peer:.3g}",
    }
    table = read("scoring").eval("ms = 1e3 * seconds\npeer = 1e3 * lifelines\nratio = ms / peer")
    return markdown(table, columns | {"Ratio": "{ratio:.2f}"})


def bands() -> str:
    columns = {"Fit": "{method}, {fitted:,} rows", "Call": "`{call}`", "Rows": "{rows:,}"}
    columns |= {"Seconds": "{seconds:.3f}", "The other's": "{other:.2f}", "Speed-up": "{gain:.1f}"}
    return markdown(read("bands").eval("gain = other / seconds"), columns)


def scoring_memory() -> str:
    row = read("scoring_memory").iloc[0]
    return (
        f"With `point=True`, {row['rows']:,.0f} rows at 24 times give a frame of "
        f"{row['result_gb']:.2f} GB,\n"
        f"and the process's peak grows by {row['added_gb']:.2f} GB in all."
    )


def head_step() -> str:
    columns = {"Encoder": "{encoder}", "Rows a batch": "{rows:,}", "Our head, µs": "{ours:,.0f}"}
    columns |= {"Weibull, µs": "{weibull:,.0f}", "Ratio": "{ratio:.2f}"}
    return markdown(read("head_step"), columns)
