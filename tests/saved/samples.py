"""The rows and the questions that the saved samples share, and the program that wrote them.

`python tests/saved/samples.py` adds the samples that `FORMAT` lacks; run it for a release. To
remake one of a format that is not yet released, delete its file first. Released samples are never
written again.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchcure as tc

# That of the release whose samples this program adds.
FORMAT = 4
ROWS = Path(__file__).with_name("rows.csv")
COLUMNS = {"time": "time", "event": "event"}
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
UNDATED = tc.LifeTable(RATES[:3], age="age", rate="mx")
LAPLACE = {"method": "laplace", "chains": 1}
TERMS = "w1 + s(age, k=4) + (1 + w2 || site) + ridge(w2, `dose mg`) + offset(rate)"
FITS = {
    "laplace": LAPLACE,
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
    "rounded_down": {"time": "completed"} | LAPLACE,
    "rounded_middle": {"time": "middle"} | LAPLACE,
    "nested_groups": {"incidence": "(1 | site/stage)", "latency": "s(age, k=4)"} | LAPLACE,
    "undated_table": {"background": UNDATED.link(age="age", unit="months")} | LAPLACE,
}
# Format 1 had those down to "nested". Format 3's folder has what was new in it.
FITS_OF = {2: FITS}
COUNTS = pd.DataFrame({"start": [10, 20], "stop": [20, 30], "at_risk": [50, 45], "w1": 0, "w2": 1})
FORECAST = tc.Spec(tail="forecast", cure_by=99, knots=5)
STEPS = tc.Spec(baseline="steps", knots=5)
HIGHER = TABLE.link(age="age", year="day", unit="months", multiplier=1.5)
FITS_OF[3] = {
    "strata": {"latency": "strata(sex)"},
    "steps": {"time": "whole", "spec": STEPS} | LAPLACE,
    "forecast": {"latency": "strata(sex)", "spec": FORECAST} | LAPLACE,
    "net": {"incidence": "net(w1)"} | LAPLACE,
    "skewed_smooth": {"incidence": "s(income, k=5)"} | LAPLACE,
    "late_entry": {"time": "age_at_exit", "entry": "age_at_entry"} | LAPLACE,
    "rounded_down": {"time": "completed", "rounding": "down"} | LAPLACE,
    "rounded_nearest": {"time": "whole", "rounding": "nearest"} | LAPLACE,
    "discrete": {"time": "whole", "rounding": "discrete"} | LAPLACE,
    "subject": {"subject": "id"} | LAPLACE,
    "sampling_weights": {"sampling_weights": "count"},
    "external": {"external": COUNTS.assign(survivors=[45, 44])} | LAPLACE,
    "life_table": {"background": HIGHER} | LAPLACE,
}
# Format 4 is laid out afresh, so it gets them all. Add what else is new in it.
FITS_OF[4] = FITS | FITS_OF[3]
SPECS = {
    "steps": STEPS,
    "forecast": FORECAST,
    "default": None,
    "piecewise": tc.Spec.piecewise(3, tail="open"),
    "zero": tc.Spec(tail="zero", knots=5),
    "pinned": tc.Spec.paper(),
}
WITHOUT_DATA = ("laplace", "univariate", "entry_weights", "rich")


def read_rows():
    rows = pd.read_csv(ROWS, index_col=0, encoding="utf-8", float_precision="round_trip")
    k = np.arange(len(rows))
    return rows.assign(
        sex=np.where(k % 2, "F", "M"),
        day=pd.Timestamp("2001-03-01") + pd.to_timedelta(23 * k, "D"),
        status=np.where(rows["event"], np.where(k % 3, "a", "b"), "open"),
        completed=rows["whole"] - 1,
        middle=rows["whole"] - 0.5,
        id=rows.index.str.upper(),
        income=np.exp(2 * rows["w1"]).round(3),
        age_at_entry=rows["entry"] + 40,
        age_at_exit=rows["time"] + 40,
    )


def fits_in(saved):
    return list(saved.fits.values()) if isinstance(saved, tc.CausesFit) else [saved]


def facts_of(saved):
    """For competing events, the last cause's fit gives all but the terms."""
    fit, terms = fits_in(saved)[-1], [list(term) for term in saved.summary().index]
    return {"partial": fit.partial, "tail": fit.spec.tail, "terms": terms, "rounding": fit.rounding}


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
    if not isinstance(module, tc.CureHead):
        law = module(x, x[:, :1])
    else:
        law = module(x[:, 0]) if module.spec.tail == "forecast" else module(*x.T)
    return {"survival": law.survival(TIMES).tolist(), "hazard": law.hazard(TIMES[:3]).tolist()}


def interrupted(arguments):
    """A fit that was stopped by Ctrl-C, here in its progress bar."""
    from unittest import mock

    ticks = [None] * (arguments["warmup"] + 8)
    with mock.patch("tqdm.tqdm.update", side_effect=[*ticks, KeyboardInterrupt]):
        return tc.fit(**arguments)


def pickle_answers(saved, name, rows):
    """Of an object that was pickled whole."""
    x, new = torch.tensor(rows[["w1", "w2"]].to_numpy()[:3]), rows[:3]
    match name:
        case "fit" | "life_table" | "causes":
            return answers_of(saved, name, rows)
        case "head" | "regression":
            return module_answers(saved, rows)
        case "to_module":
            found = saved[0](*saved[1]).survival(TIMES)
        case "distribution":
            found = saved.survival(TIMES)
        case "posterior":
            found = saved.model(x, x[:, :1], saved.w[0, :2]).survival(TIMES)
        case "estimator":
            found = saved.predict_survival(new[["w1", "w2"]], TIMES)
        case "table":
            link = saved.link(age="age", year="day", unit="months")
            found = np.array(tc.check_follow_up(rows, **COLUMNS, background=link).late_share)
    return {name: found.tolist()}


def fitted(name, rows, **changes):
    arguments = COLUMNS | {"data": rows, "incidence": "w1 + w2", "latency": "w1", "seed": 0}
    arguments |= {"spec": tc.Spec(knots=5), "chains": 2, "warmup": 30, "draws": 10}
    arguments |= {"progress": False} | FITS_OF[FORMAT][name] | changes
    if "cause" in arguments:
        return tc.fit_causes(**{key: x for key, x in arguments.items() if key != "event"})
    return interrupted(arguments) if name == "partial" else tc.fit(**arguments)


def trained(rows, spec=None, **options):
    latency = None if getattr(spec, "tail", None) == "forecast" else rows[["w1"]]
    data = tc.CureData(rows["time"], rows["event"], rows[["w1", "w2"]], latency)
    model = tc.PromotionTimeCure.from_data(data, spec, **options)
    tc.find_mode(model, data)
    return model, data


def write_fit(path, rows):
    fit = fitted(path.stem, rows)
    fit.save(path, include_data=path.stem not in WITHOUT_DATA)
    return facts_of(fit) | {"answers": answers_of(fit, path.stem, rows)}


def write_state(path, rows):
    """A state_dict, or a checkpoint that holds one beside the arguments, as Lightning's does."""
    kind, name = path.stem.split("_")
    model, _ = trained(rows, SPECS[name])
    state = (module := model.head if kind == "head" else model).state_dict()
    checkpoint = {"state_dict": state, "hyper_parameters": {"spec": SPECS[name]}}
    torch.save(checkpoint if path.suffix == ".ckpt" else state, path)
    return {"tail": module.spec.tail, "answers": module_answers(module, rows)}


def wanted():
    """Each file's name, and its writer. `objects.py` makes the pickles."""
    yield from ((f"{name}.fit", write_fit) for name in FITS_OF[FORMAT])
    yield from ((f"head_{name}.pt", write_state) for name in SPECS)
    yield from ((f"regression_{name}.pt", write_state) for name in ("default", "piecewise"))
    yield "head_piecewise.ckpt", write_state


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    index, rows = ROWS.with_name(f"format_{FORMAT}") / "expected.json", read_rows()
    index.parent.mkdir(exist_ok=True)
    expected = json.loads(index.read_text("utf-8")) if index.exists() else {}
    for name, write in wanted():
        if name not in expected or not index.with_name(name).exists():
            expected[name] = write(index.with_name(name), rows)
    lines = (f"{json.dumps(name)}: {json.dumps(facts)}" for name, facts in expected.items())
    index.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
