"""The coverage of 95% intervals in a multi-centre trial with a curved effect of age.

Each data set has 600 subjects in 20 centres, whose effects are drawn afresh. It is drawn here, with
no code from the package.
"""

import operator

import numpy as np
import pandas as pd

from experiments.recovery import fit_replicates, has_converged
from experiments.runner import Run, Tables, in_batches, seed_for

ROWS, CENTRES, BATCH = 600, 20, 20
TRUTH = {
    ("incidence", "arm"): -0.5,
    ("incidence", "sd(1 | centre)"): 0.4,
    ("latency", "arm"): 0.3,
}


def curve(age: np.ndarray) -> np.ndarray:
    return 0.5 * np.sin((age - 55) / 12) + 0.01 * (age - 55)


def trial(seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows, and the centres' effects."""
    rng, (slope, sd, speed) = np.random.default_rng(seed), TRUTH.values()
    arm, age = rng.integers(2, size=ROWS), rng.uniform(30, 80, ROWS)
    centre, effects = np.arange(ROWS) % CENTRES, rng.normal(0, sd, CENTRES)
    causes = rng.poisson(np.exp(0.2 + slope * arm + curve(age) + effects[centre]))
    with np.errstate(divide="ignore"):
        onset = 9 * np.sqrt(rng.exponential(size=ROWS) / (causes * np.exp(speed * arm)))
    leaves = rng.uniform(20, 40, ROWS)
    outcomes = {"time": np.minimum(onset, leaves), "event": onset <= leaves}
    return pd.DataFrame(outcomes | {"arm": arm, "age": age, "centre": centre}), effects


def cover(replicates: range) -> Tables:
    frames, truths = zip(*(trial(seed_for("centres", index)) for index in replicates), strict=True)
    model = {"time": "time", "event": "event", "incidence": "arm + s(age) + (1 | centre)"}
    seed = seed_for("centres", "fits", replicates.start)
    fits, rows = fit_replicates(list(frames), seed, 80, chains=24, latency="arm", **model), []
    for fit, frame, effects in zip(fits, frames, truths, strict=True):
        summary, smooth = fit.summary(), fit.effects("s(age)")
        bands = {": ".join(term): (summary.loc[[term]], true) for term, true in TRUTH.items()}
        bands["centres' effects"] = fit.effects("1 | centre"), effects
        # A smooth is centred over the fitted rows.
        bands["smooth"] = smooth, curve(smooth.index.to_numpy()) - curve(frame["age"]).mean()
        rows += [
            {
                "quantity": name,
                "covers": 100 * ((band["lower"] <= true) & (true <= band["upper"])).mean(),
                "error": (band["median"] - true).mean(),
                "converged": has_converged(fit),
            }
            for name, (band, true) in bands.items()
        ]
    return {"rows": pd.DataFrame(rows)}


def main() -> None:
    run = Run.from_command_line("terms_coverage", __doc__)
    count = 2 if run.quick else 300
    if tables := run.complete(in_batches(operator.call, [cover], count, BATCH)):
        figures = {
            "coverage": ("covers", "mean"),
            "se": ("covers", "sem"),
            "bias": ("error", "mean"),
        }
        figures |= {"replicates": ("covers", "size"), "converged": ("converged", "sum")}
        table = tables["rows"].groupby("quantity", sort=False).agg(**figures)
        run.publish("terms_coverage", table.reset_index())


if __name__ == "__main__":
    main()
