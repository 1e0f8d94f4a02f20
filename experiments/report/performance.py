"""The generated parts of the performance page, and the README's headlines."""

import numpy as np
import pandas as pd

from experiments.report.evidence import smooth_truths
from experiments.report.study import long_follow_up
from experiments.report.tables import markdown, read, span

_RESAMPLES = 10_000


def _rounds(name: str) -> pd.DataFrame:
    """Each round's rate by the lesser of its bulk and tail ESS, and by the bulk's alone."""
    table = read(name).eval("bulk_rate = ess / seconds")
    return table.assign(rate=table[["ess", "tail"]].min(axis=1) / table["seconds"])


def _medians(name: str) -> pd.DataFrame:
    return _rounds(name).groupby(["data", "contender"], sort=False).median()


def _advantage(rounds: pd.DataFrame, peer: str) -> dict[str, float]:
    """Our median rate over a peer's, with a 90% interval from resampling the rounds."""
    rates = rounds.pivot(index="seed", columns="contender").dropna(subset=[("rate", peer)])
    ours, theirs = (rates["rate", name].to_numpy() for name in ("torchcure", peer))
    picks = np.random.default_rng(0).integers(len(ours), size=(_RESAMPLES, len(ours)))
    low, high = np.quantile(np.median(ours[picks], 1) / np.median(theirs[picks], 1), [0.05, 0.95])
    bulk = rates["bulk_rate"].median()
    figures = {"ratio": np.median(ours) / np.median(theirs), "low": low, "high": high}
    return figures | {
        "ours": np.median(ours),
        "bulk": bulk["torchcure"] / bulk[peer],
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
    ours = read("large").query("contender == 'ours' and threads == 1")
    return ours.groupby(["data", "method"], sort=False).median(numeric_only=True)


def headlines() -> str:
    closest = _advantages().query("data == 'e1684'").sort_values("ratio")
    first, second = closest.itertuples()
    seconds = _large()["seconds"]["1,000,000 rows"]
    held = read("forecasts").set_index("method")["coverage"]
    return (
        f"- **Speed:** on e1684, {first.ratio:.0f} times the effective draws a second of "
        f"{first.peer}, the strongest peer,\n  and {second.ratio:.0f} times those of "
        f"{second.peer}, on one thread. That counts the lesser of bulk and tail effective draws."
        "\n- **Size:** a million rows with 20 covariates take "
        f"{seconds['mcmc']:.0f} s by MCMC, and {seconds['laplace']:.0f} s by Laplace.\n"
        "- **Calibration:** in the paper's simulations with long follow-up, 95% intervals cover "
        f"{span(long_follow_up()['cv95'])}%.\n"
        "- **Forecasts:** on real cohorts cut short, 95% intervals cover what came next "
        f"{held['forecast']:.0%} of the time.\n  Those of the best parametric model cover it "
        f"{held['parametric']:.0%} of the time.\n"
        "- **Networks:** on smooth truths, 95% intervals cover "
        f"{smooth_truths('net')['coverage'].mean():.0f}% of the true cure probabilities."
    )


def speed() -> str:
    table = pd.concat([_advantages(), _advantages("terms_speed")])
    columns = {"Data": "{data}", "Our ESS/s": "{ours:,.0f}", "Peer": "{peer}"}
    columns |= {"Ratio (90% interval)": "{ratio:.0f} ({low:.0f}–{high:.0f})"}
    return markdown(table, columns | {"In bulk ESS": "{bulk:.0f}", "To its best": "{best:.0f}"})


def sharing() -> str:
    table = read("sharing").groupby("case", sort=False).median()
    shares = table[["alone", "beside"]].div(table["one_thread"], axis=0)
    table = table.assign(**shares, together=table["together"] / table["alone"]).reset_index()
    columns = {"Work": "{case}", "Alone": "{alone:.2f}", "Beside a busy core": "{beside:.2f}"}
    return markdown(table, columns | {"On every core": "{together:.2f}"})


def terms_size() -> str:
    columns = {"Term": "{kind}", "Rows": "{rows:,}", "Size": "{size:,}"}
    columns |= {"Seconds": "{seconds:.0f}", "Peak GB": "{peak_gb:.2f}", "ESS of σ": "{ess:,.0f}"}
    return markdown(read("terms_size"), columns)


def variants() -> str:
    table = _medians("variants").loc["e1684"]
    seconds, rates = table["seconds"], table["rate"] / table["rate"]["default"]
    starts = read("cold_start").groupby("contender")["seconds"].median()
    floor = read("gradient").eval("gradient / exponentials")
    return (
        f"A default fit to e1684 takes {seconds['default']:.1f} s, and Laplace "
        f"{seconds['Laplace']:.2f} s. In ESS a second, float32 gives {rates['float32']:.1f} times\n"
        f"the default's, and the paper's univariate kernel {rates['univariate']:.2f} times. From "
        f"starting Python to the first answer\ntakes {starts['torchcure']:.0f} s, against "
        f"NumPyro's {starts['NumPyro']:.0f} s. A gradient costs {span(floor, '.0f')} times the "
        "exponentials in it."
    )


def many_fits() -> str:
    loop, batch = read("many_fits").itertuples()
    return (
        f"`fit_many` takes {batch.seconds_each:.3f} s for each, and is {batch.ratio:.1f} times as "
        f"fast as a loop over `fit` ({loop.seconds_each:.2f} s)."
    )


def size() -> str:
    small = read("size").query("dtype == 'float64'")
    wide = small["covariates"].map(lambda count: "" if count == 10 else f", {count} a part")
    small = small.assign(data=small["rows"].map("{:,} rows".format) + wide)
    figures = ["data", "method", "seconds", "peak_gb"]
    table = pd.concat([small[figures], _large().reset_index()[figures]])
    table = table.pivot_table(index="data", columns="method", sort=False)
    table = table.set_axis(table.columns.map("_".join), axis=1).reset_index()
    columns = {"Data": "{data}", "MCMC, s": "{seconds_mcmc:.1f}"}
    columns |= {"Laplace, s": "{seconds_laplace:.1f}", "Peak GB": "{peak_gb_mcmc:.2f}"}
    return markdown(table, columns)


def precision() -> str:
    mean, sd = read("precision").itertuples()
    return (
        f"Over {mean.coefficients} coefficients, their means differ by {mean.rms_z:.2f} Monte "
        f"Carlo errors and their sds by {sd.rms_z:.2f} (root mean square)."
    )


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
    table = read("bands").eval("each = 1e3 * seconds / rows").groupby("call")["each"]
    curve, area = (span(table.get_group(call)) for call in ("survival", "restricted_mean"))
    return (
        f"Default bands at those times take {curve} ms a row, and {area} ms for restricted means."
    )


def scoring_memory() -> str:
    row = read("scoring_memory").iloc[0]
    return (
        f"With `point=True`, {row['rows']:,.0f} rows at 24 times give a frame of "
        f"{row['result_gb']:.2f} GB,\n"
        f"and the process's peak grows by {row['added_gb']:.2f} GB in all."
    )


def head_step() -> str:
    table = read("head_step").pivot(index="encoder", columns="rows", values="ratio")
    table = table.rename(columns="n{}".format).reset_index()
    sizes = {f"{int(name[1:]):,}": f"{{{name}:.2f}}" for name in table.columns[1:]}
    return markdown(table, {"Rows a batch": "{encoder}"} | sizes)


def mechanisms() -> str:
    table = read("mechanisms").pivot(index=["mechanism", "data", "seed"], columns="state")
    off, on = (table.xs(state, axis=1, level="state").astype(float) for state in ("off", "on"))
    ratios = (off / on)[["seconds", "ess"]].groupby(["mechanism", "data"]).median().reset_index()
    columns = {"Switched off": "{mechanism}", "Data": "{data}", "Time": "{seconds:.2f}"}
    return markdown(ratios, columns | {"Least ESS": "{ess:.2f}"})


def predictions() -> str:
    table = read("prediction_speed")
    table["kind"] = np.where(table["point"], "point", "band")
    columns = {"Fit": "{model}", "Call": "`{call}`", "Result": "{kind}", "Times": "{times}"}
    columns |= {"µs a row": "{plain_us:.3g}", "With `survived`": "{survived_us:.3g}"}
    return markdown(table, {name: form.replace(".3g", ",.1f") for name, form in columns.items()})


def parametric_speed() -> str:
    every, *single = (table := read("parametric_speed")).itertuples()
    ratios = (table["seconds"] / table["lifelines_seconds"]).dropna()
    return (
        f"Laplace fits of {len(single)} models take {span(ratios, '.2f')} times as long as "
        f"those of lifelines.\nAll 21 models and their comparison take {every.seconds:.0f} s."
    )


def imputation_speed() -> str:
    columns = {"Rows": "{rows:,}", "Method": "{method}", "Seconds": "{seconds:.1f}"}
    return markdown(read("imputation_speed"), columns | {"Peak GB": "{peak_gb:.2f}"})
