"""The coverage of 95% bands for cumulative incidence and years lost, with times in whole months.

A registry has a life table, and a loan book two competing risks. The data and the true values are
worked out here, with no code from the package.
"""

import operator
import warnings

import numpy as np
import pandas as pd

import torchcure as tc
from experiments.recovery import has_converged
from experiments.runner import Run, Tables, in_batches, seed_for

ROWS, BATCH = 1_000, 20
# Shorter than the default. With its length given, a run that has not converged is not repeated.
RUN = {"chains": 16, "draws": 120, "progress": False}
PATIENTS = pd.DataFrame({"age": [55.0, 75.0], "year": 2005.0, "sex": "female", "late": [0, 1]})
LOANS = pd.DataFrame({"score": [-1.0, 1.0]})
MONTHS = [24.0, 60.0]
# The intercept and slope of log θ, and a latent cause's Weibull scale, in months, and shape.
EXCESS = (-0.6, 0.7, 18.0, 1.2)
ENDINGS = {"default": (-1.0, -0.6, 14.0, 1.5), "repaid": (0.0, 0.3, 22.0, 2.0)}


def yearly_rate(age: np.ndarray, year: np.ndarray, sex: np.ndarray) -> np.ndarray:
    age, year = np.floor(age).clip(0, 105), np.floor(year).clip(2000, 2020)
    return np.exp(-10.2 + 0.095 * age - 0.015 * (year - 2000) + 0.4 * (sex == "male"))


def life_table() -> pd.DataFrame:
    keys = {"age": range(106), "year": range(2000, 2021), "sex": ["female", "male"]}
    cells = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(index=False)
    return cells.assign(rate=yearly_rate(*(cells[name].to_numpy() for name in keys)))


def background(rows: pd.DataFrame, months: np.ndarray) -> np.ndarray:
    """The cumulative hazard up to each of the months, which rise from 0 in short steps."""
    age, year, sex = (rows[name].to_numpy()[:, None] for name in ("age", "year", "sex"))
    middles = (months[1:] + months[:-1]) / 24
    gains = yearly_rate(age + middles, year + middles, sex) * np.diff(months) / 12
    return np.pad(gains.cumsum(1), ((0, 0), (1, 0)))


def cumulative_hazard(law: tuple[float, ...], x: np.ndarray, months: np.ndarray) -> np.ndarray:
    intercept, slope, scale, shape = law
    return np.exp(intercept + slope * x)[:, None] * -np.expm1(-((months / scale) ** shape))


def onsets(law: tuple[float, ...], x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    intercept, slope, scale, shape = law
    with np.errstate(divide="ignore"):
        first = rng.exponential(size=len(x)) / rng.poisson(np.exp(intercept + slope * x))
    return scale * first ** (1 / shape)


def registry(seed: int, size: int = ROWS) -> pd.DataFrame:
    """Patients of 2000 to 2009, followed to the end of 2020. `months` is rounded up."""
    rng, months = np.random.default_rng(seed), np.arange(0, 252.1, 0.25)
    rows = pd.DataFrame({"age": rng.uniform(45, 85, size), "year": rng.uniform(2000, 2010, size)})
    rows = rows.assign(sex=rng.choice(["female", "male"], size), late=rng.integers(2, size=size))
    pairs = zip(rng.exponential(size=size), background(rows, months), strict=True)
    other = [np.interp(level, accrued, months, right=np.inf) for level, accrued in pairs]
    death = np.minimum(onsets(EXCESS, rows["late"].to_numpy(), rng), other)
    end = np.floor(12 * (2021 - rows["year"]))
    return rows.assign(months=np.ceil(np.minimum(death, end)), dead=death <= end)


def loan_book(seed: int, size: int = ROWS, step: float = 1.0) -> pd.DataFrame:
    """Loans seen for 3 to 7 years. `months` is rounded up to the step."""
    rng = np.random.default_rng(seed)
    score, end = rng.normal(size=size), step * np.ceil(rng.uniform(36, 84, size) / step)
    times = np.array([*(onsets(law, score, rng) for law in ENDINGS.values()), end])
    status = np.array([*ENDINGS, "open"])[times.argmin(0)]
    months = step * np.ceil(times.min(0) / step)
    return pd.DataFrame({"score": score, "months": months, "status": status})


def incidences(hazards: list[np.ndarray], places: np.ndarray) -> np.ndarray:
    """From each cause's cumulative hazard on a fine grid to (rows, causes, places)."""
    alive = np.exp(-sum(hazards))
    gains = np.diff(hazards) * (alive[:, 1:] + alive[:, :-1]) / 2
    return gains.cumsum(-1)[..., places - 1].swapaxes(0, 1)


def scored(study: str, name: str, band: pd.DataFrame, true: np.ndarray) -> pd.DataFrame:
    """A row for each value of the band, with its cause in its name."""
    true = true.ravel()
    if "cause" in band.index.names:
        name = band.index.get_level_values("cause") + name
    figures = {"covers": 100.0 * ((band["lower"] <= true) & (true <= band["upper"]))}
    figures |= {"error": band["median"] - true, "truth": true, "cell": np.arange(len(true))}
    return pd.DataFrame({"study": study, "quantity": name} | figures).reset_index(drop=True)


def cover_registry(replicates: range) -> Tables:
    months = np.arange(0, 1200, 0.02)
    excess = cumulative_hazard(EXCESS, PATIENTS["late"].to_numpy(), months)
    other = background(PATIENTS, months)
    true = incidences([excess, other], np.searchsorted(months, MONTHS))
    lost = (np.exp(-other) * -np.expm1(-excess)).sum(1) * months[1] / 12
    table = tc.LifeTable(life_table(), age="age", year="year", rate="rate", by="sex")
    model = {"time": "months", "event": "dead", "incidence": "late"} | RUN
    model["background"] = table.link(age="age", year="year", unit="months")
    frames = [registry(seed_for("registry", index)) for index in replicates]
    with warnings.catch_warnings(action="ignore"):
        seed = seed_for("registry", "fits", replicates.start)
        fits = tc.fit_many(frames, seed=seed, **model)
    rows = []
    for index, fit in zip(replicates, fits, strict=True):
        parts = [
            scored("registry", " incidence", fit.cumulative_incidence(PATIENTS, MONTHS), true),
            scored("registry", "years lost", fit.life_years_lost(PATIENTS), lost),
        ]
        rows.append(pd.concat(parts).assign(replicate=index, converged=has_converged(fit)))
    return {"rows": pd.concat(rows)}


def cover_loans(replicates: range) -> Tables:
    months, times = np.arange(0, 300, 0.01), [*MONTHS, np.inf]
    hazards = [
        cumulative_hazard(law, LOANS["score"].to_numpy(), months) for law in ENDINGS.values()
    ]
    true = incidences(hazards, np.searchsorted(months[:-1], times))
    model = {"time": "months", "cause": "status", "censored": "open", "incidence": "score"}
    rows = []
    for index in replicates:
        with warnings.catch_warnings(action="ignore"):
            book, seed = loan_book(seed_for("loans", index)), seed_for("loans", "fits", index)
            causes = tc.fit_causes(book, seed=seed, **model, **RUN)
        part = scored("loans", " incidence", causes.cumulative_incidence(LOANS, times), true)
        rows.append(part.assign(replicate=index, converged=has_converged(causes)))
    return {"rows": pd.concat(rows)}


def summarize(rows: pd.DataFrame) -> pd.Series:
    """A quantity has several cells, one for each profile and time. Replicates are independent."""
    cells, replicates = rows.groupby("cell"), rows.groupby("replicate")
    covers, bias = cells["covers"].mean(), cells["error"].mean()
    worst = bias.abs().idxmax()
    figures = {"coverage": covers.mean(), "se": replicates["covers"].mean().sem()}
    figures |= {"least": covers.min(), "most": covers.max(), "bias": bias[worst]}
    figures |= {"bias_se": cells["error"].sem()[worst], "truth": cells["truth"].first()[worst]}
    figures |= {"replicates": len(replicates), "converged": replicates["converged"].all().sum()}
    return pd.Series(figures)


def main() -> None:
    run = Run.from_command_line("causes_coverage", __doc__)
    count = 2 if run.quick else 200
    tasks = in_batches(operator.call, [cover_registry, cover_loans], count, BATCH)
    if tables := run.complete(tasks):
        groups = tables["rows"].groupby(["study", "quantity"], sort=False)
        run.publish("causes_coverage", groups.apply(summarize, include_groups=False).reset_index())


if __name__ == "__main__":
    main()
