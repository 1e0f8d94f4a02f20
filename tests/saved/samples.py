"""The rows and the questions that the saved samples share, and the program that wrote them.

`python tests/saved/samples.py FOLDER` writes a new format's samples, with the code of its release.
Released samples are never written again.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from safetensors import safe_open

import torchcure as tc

ROWS = Path(__file__).with_name("rows.csv")
TIMES = [0.5, 6.0, 15.0, 40.0]
RICH = (
    "scale(w1) * site + bs(`dose mg`, df=4) + C(stage, contr.sum) + poly(age, 2) + I(w2 * (w1 > 0))"
)
NESTED = (
    "cr(age, df=3, constraints='center') + C(site, contr.treatment(base='west')):center(w1)"
    " + standardize(np.log1p(`dose mg`)) + C(stage, contr.poly) + I(scale(w1) ** 2)"
)
RATES = pd.MultiIndex.from_product(
    [["F", "M"], ["2000-2004", "2005-2009"], ["0-49", "50-69", "70+"]], names=["sex", "year", "age"]
).to_frame(index=False)
RATES["mx"] = np.outer([1, 0.9, 1.5, 1.4], [0.002, 0.01, 0.06]).ravel()
TABLE = tc.LifeTable(RATES, age="age", year="year", rate="mx", by="sex")
TERMS = "w1 + s(age, k=4) + (1 + w2 || site) + ridge(w2, `dose mg`) + offset(rate)"
FITS = {
    "laplace": {"method": "laplace", "chains": 1},
    "block": {"incidence": ["w1", "site"]},
    "univariate": {"kernel": "univariate"},
    "pinned": {"spec": tc.Spec.paper()},
    "open": {"spec": tc.Spec(tail="open", knots=5)},
    "piecewise": {"spec": tc.Spec.piecewise(3)},
    "monotone": {"spec": tc.Spec(monotone="increasing", knots=5)},
    "mixture": {"spec": tc.Spec(family="mixture", knots=5)},
    "intervals": {"time": ("lower", "upper"), "event": None},
    "whole_times": {"time": "whole"},
    "entry_weights": {"entry": "entry", "weights": "count", "incidence": "scale(w1) + w2"},
    "background": {"background": "rate", "spec": tc.Spec(horizon=18, knots=5)},
    "float32": {"dtype": torch.float32},
    "partial": {"draws": 50},
    "no_covariates": {"incidence": None, "latency": None},
    "rich": {"incidence": RICH, "latency": "0 + site + log(age)", "method": "laplace"},
    "nested": {"incidence": NESTED, "latency": "cc(age, df=3, constraints='center')"},
    # From format 2 on. There the default tail is thin, and whole times are read as rounded.
    "terms": {"incidence": TERMS, "latency": "w1 + (1 | stage)"},
    "zero": {"spec": tc.Spec(tail="zero", knots=5)},
    "life_table": {"time": "whole", "background": TABLE.link(age="age", year="day", unit="months")},
    "causes": {"time": "whole", "cause": "status", "censored": "open", "latency": {"b": "age"}},
}
WITHOUT_DATA = ("laplace", "univariate", "entry_weights", "rich")


def read_rows():
    rows = pd.read_csv(ROWS, index_col=0, encoding="utf-8", float_precision="round_trip")
    k = np.arange(len(rows))
    return rows.assign(
        sex=np.where(k % 2, "F", "M"),
        day=pd.Timestamp("2001-03-01") + pd.to_timedelta(23 * k, "D"),
        status=np.where(rows["event"], np.where(k % 3, "a", "b"), "open"),
    )


def fits_in(saved):
    return list(saved.fits.values()) if isinstance(saved, tc.CausesFit) else [saved]


def facts_of(saved, path):
    """For competing events, the last cause's fit gives all but the terms."""
    with safe_open(path, "pt") as file:
        record, fit = json.loads(file.metadata()["fit"]), fits_in(saved)[-1]
    facts = {"digest": record.get("causes", [record])[-1]["digest"], "partial": fit.partial}
    facts |= {"tail": fit.spec.tail, "terms": [list(term) for term in saved.summary().index]}
    return facts | {"rounding": fit.rounding}


def answers_of(saved, name, rows):
    answers, new = fit_answers(fits_in(saved)[-1], rows), rows[:3]
    tables = {}
    if name in ("life_table", "causes"):
        tables["incidence by cause"] = saved.cumulative_incidence(new, TIMES)
    if name == "life_table":
        tables["all causes"] = saved.survival(new, TIMES, all_causes=True)
        tables["years lost"] = saved.life_years_lost(new)
    if name == "causes":
        tables |= {"summaries": saved.summary(), "no event": saved.survival(new, TIMES)}
    return answers | {name: table.to_numpy().tolist() for name, table in tables.items()}


def fit_answers(fit, rows):
    new = rows[:3]
    tables = {
        "summary": fit.summary(),
        "cure": fit.cure_probability(new),
        "survival": fit.survival(new, TIMES),
        "restricted_mean": fit.restricted_mean(new, 10.0),
        "residuals": fit.residuals(rows)[:5],
        "lpml": fit.lpml(rows),
        "horizon": fit.horizon,
        "late_share": fit.follow_up.late_share,
        **{name: draws[0, -1] for name, draws in fit.draws.items()},
    }
    return {name: np.asarray(values, dtype=float).tolist() for name, values in tables.items()}


def module_answers(module, rows):
    x = torch.tensor(rows[["w1", "w2"]].to_numpy()[:3])
    law = module(*x.T) if isinstance(module, tc.CureHead) else module(x, x[:, :1])
    return {"survival": law.survival(TIMES).tolist(), "hazard": law.hazard(TIMES[:3]).tolist()}


def interrupted(arguments):
    """A fit that was stopped by Ctrl-C, here in its progress bar."""
    from unittest import mock

    ticks = [None] * (arguments["warmup"] + 8)
    with mock.patch("tqdm.tqdm.update", side_effect=[*ticks, KeyboardInterrupt]):
        return tc.fit(**arguments)


def write_fits(folder, rows):
    common = {"data": rows, "time": "time", "event": "event", "incidence": "w1 + w2"}
    common |= {"latency": "w1", "spec": tc.Spec(knots=5), "chains": 2, "warmup": 30, "draws": 10}
    for name, changes in FITS.items():
        arguments = common | {"seed": 0, "progress": False} | changes
        if name == "causes":
            fit = tc.fit_causes(**{key: x for key, x in arguments.items() if key != "event"})
        else:
            fit = interrupted(arguments) if name == "partial" else tc.fit(**arguments)
        fit.save(path := folder / f"{name}.fit", include_data=name not in WITHOUT_DATA)
        yield path.name, facts_of(fit, path) | {"answers": answers_of(fit, name, rows)}


def write_modules(folder, rows):
    data = tc.CureData(rows["time"], rows["event"], rows[["w1", "w2"]], rows[["w1"]])
    for name, spec in {"default": None, "piecewise": tc.Spec.piecewise(3, tail="open")}.items():
        model = tc.PromotionTimeCure.from_data(data, spec)
        tc.find_mode(model, data)
        for kind, module in (("head", model.head), ("regression", model)):
            torch.save(module.state_dict(), path := folder / f"{kind}_{name}.pt")
            yield path.name, {"tail": module.spec.tail, "answers": module_answers(module, rows)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, rows = Path(sys.argv[1]), read_rows()
    expected = dict([*write_fits(folder, rows), *write_modules(folder, rows)])
    lines = (f"{json.dumps(name)}: {json.dumps(facts)}" for name, facts in expected.items())
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
