"""One of each kind of public object, and the many questions that each must keep answering.

A release froze these in `format_N/objects`, as pickles, files and state_dicts, beside its answers.
`python -m tests.saved.objects` adds those that are missing.
"""

import gzip
import io
import json
import pickle
import warnings
from dataclasses import asdict

import numpy as np
import pandas as pd
import torch

import torchcure as tc
from tests.saved import samples
from tests.saved.samples import COLUMNS, LAPLACE, TABLE, TIMES, fitted, trained

ROWS = samples.read_rows()
NEW, OTHER = ROWS[:2], ROWS[:2].assign(w1=0.5, sex="F")
X = torch.tensor(ROWS[["w1", "w2"]].to_numpy())
TIME, EVENT = (torch.tensor(ROWS[name].to_numpy()) for name in ("time", "event"))
# With 180 levels, the sampler treats a group as a large one.
MANY = pd.concat([ROWS, ROWS.assign(id=ROWS["id"] + "b")], ignore_index=True)
SPEC = tc.Spec(knots=5)
OWN_CODE = "squash(w1) + I(w1.map(lambda x: x**2)) + C(sex, contr.sum) + bs(age, df=4)"


def squash(x):
    return np.tanh(x)


def double_the_input(module, arguments):
    return (2 * arguments[0], *arguments[1:])


class ShiftedHead(tc.CureHead):
    """A user's subclass, with arguments, a parameter and an attribute of its own."""

    def __init__(self, shift):
        super().__init__(20.0, SPEC, dtype=torch.float64)
        self.shift, self.note = torch.nn.Parameter(torch.tensor(shift).double()), "mine"

    def forward(self, log_theta, log_risk=None):
        return super().forward(log_theta + self.shift, log_risk)


def fit_of(name, **changes):
    """A sample of either format, fitted by this release."""
    arguments = (samples.FITS | samples.FITS_OF[3])[name]
    return lambda: fitted("strata", ROWS, **{"latency": "w1"} | arguments | changes)


def own_code():
    arguments = {"spec": SPEC, "draws": 10, "seed": 0} | COLUMNS | LAPLACE
    return tc.fit(ROWS, incidence=OWN_CODE, **arguments)


def without_rows():
    fit_of("block")().save(file := io.BytesIO())
    return tc.load(io.BytesIO(file.getvalue()))


def subclass():
    head = ShiftedHead(0.3).eval()
    head.register_forward_pre_hook(double_the_input)
    head.phi.requires_grad_(False)
    return head


def network():
    torch.manual_seed(0)
    layers = torch.nn.Linear(2, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1)
    return torch.nn.Sequential(*layers, tc.CureHead.from_outcomes(TIME, EVENT, SPEC)).double()


def distribution(spec=SPEC):
    head = trained(ROWS, spec)[0].head.requires_grad_(False)
    return head(X[:3, 0]) if spec.tail == "forecast" else head(*X[:3].T)


def module_of(name, **changes):
    fit = fit_of(name, **LAPLACE, **changes)()
    return fit.to_module(), fit.design_matrices(NEW)


def estimator():
    made = tc.integrations.CureEstimator(spec=SPEC, draws=10, random_state=0, **LAPLACE)
    outcomes = ROWS[["event", "time"]].astype({"event": bool}).to_records(index=False)
    return made.fit(ROWS[["w1", "w2"]], outcomes)


def posterior(**options):
    return tc.sample(*trained(ROWS, SPEC), draws=10, seed=0, **options)


def data():
    extras = {"entry": ROWS["entry"], "weights": ROWS["count"], "background": ROWS["rate"]}
    return tc.CureData(TIME, EVENT, X, X[:, :1], **extras)


SPECS = {name: spec or SPEC for name, spec in samples.SPECS.items()}
SPECS |= {"mixture": tc.Spec(family="mixture", knots=5), "open": tc.Spec(tail="open", knots=5)}
SPECS |= {"monotone": tc.Spec(monotone="decreasing", knots=5)}
BY_LAPLACE = ["pinned", "open", "zero", "piecewise", "monotone", "mixture", "intervals"]
BY_LAPLACE += ["entry_weights", "background", "float32", "no_covariates", "rich", "nested"]
AS_GIVEN = ["block", "univariate", "terms", "nested_groups", "undated_table", *samples.FITS_OF[3]]
FITS = {name: fit_of(name, **LAPLACE) for name in [*BY_LAPLACE, "causes"]}
FITS |= {name: fit_of(name) for name in AS_GIVEN}
FITS |= {"many_levels": fit_of("block", incidence="w1 + (1 | id)", data=MANY)}
FITS |= {"partial": lambda: samples.interrupted(FIT_ARGUMENTS | {"draws": 50})}
FITS |= {"without_rows": without_rows, "own_code": own_code}
FIT_ARGUMENTS = COLUMNS | {"data": ROWS, "spec": SPEC, "chains": 2, "warmup": 30, "seed": 0}
MAKERS = {f"fit_{name}": make for name, make in FITS.items()}
MAKERS |= {f"head_{x}": lambda x=x: trained(ROWS, SPECS[x])[0].head for x in SPECS}
MAKERS |= {f"regression_{x}": lambda x=x: trained(ROWS, SPECS[x])[0] for x in SPECS}
MAKERS |= {f"distribution_{x}": lambda x=x: distribution(SPECS[x]) for x in SPECS}
MAKERS |= {f"module_{x}": lambda x=x: module_of(x) for x in ("terms", "strata")}
MAKERS |= {
    "shrunk": lambda: trained(ROWS, SPEC, shrink="incidence")[0],
    "subclass": subclass,
    "network": network,
    "distribution_of_draws": lambda: posterior(**LAPLACE).distribution(X[:3], X[:3, :1]),
    "distribution_of_strata": lambda: (pair := module_of("strata"))[0](*pair[1]),
    "causes_distribution": lambda: tc.CausesDistribution(
        {"a": distribution(), "b": distribution(SPECS["zero"])}
    ),
    "estimator": estimator,
    "posterior_laplace": lambda: posterior(**LAPLACE),
    "posterior_mcmc": lambda: posterior(chains=2, warmup=30),
    "networks": lambda: tc.sample_networks(network(), X, TIME, EVENT, draws=10, seed=0, **LAPLACE),
    "table": lambda: TABLE,
    "link": lambda: samples.HIGHER,
    "follow_up": lambda: tc.check_follow_up(ROWS, **COLUMNS),
    "spec": lambda: tc.Spec(tail="forecast", cure_by=99, knots=5, incidence_sd=2.0),
    "data": data,
    "mode": lambda: tc.find_mode(*trained(ROWS, SPEC)),
    "scenario": lambda: tc.simulation.scenario(1, 25),
}


def ask_fit(fit):
    yield "summary", fit.summary()
    yield "cure", fit.cure_probability(NEW)
    yield "cure of survivors", fit.cure_probability(NEW, survived=2.0)
    yield "survival", fit.survival(NEW, TIMES)
    yield "survival of survivors", fit.survival(NEW, TIMES[1:], survived=[1.0, 3.0])
    yield "average cure", fit.average_cure(NEW, versus=OTHER)
    yield "average survival", fit.average_survival(NEW, TIMES[:2], versus=OTHER)
    yield "log score", fit.log_score(ROWS)[:4]
    yield "integral: restricted mean", fit.restricted_mean(NEW, [10.0, 30.0])
    yield "integral: discounted", fit.average_restricted_mean(NEW, 10.0, discount=0.01)
    if isinstance(fit, tc.CausesFit):
        yield "integral: incidence", fit.cumulative_incidence(NEW, TIMES)
        yield "integral: book", fit.average_cumulative_incidence(NEW, [20.0], survived=[1.0, 3.0])
        fit = fit.fits["b"]
    yield "facts", [fit.horizon, fit.partial, fit.rounding or 0, fit.follow_up.late_share]
    yield "warnings", len(fit.warnings)
    yield "point", fit.survival(NEW, TIMES[:2], point=True)
    yield "susceptible", fit.survival(NEW, TIMES[:2], among="susceptible")
    yield "hazard", fit.hazard(NEW, TIMES[:2])
    yield "hazard ratio", fit.hazard_ratio(NEW, OTHER, TIMES[:2])
    yield "integral: quantile", fit.quantile(NEW, [0.1])
    yield "lpml", fit.lpml(ROWS)
    yield "log likelihood", fit.log_likelihood(ROWS)[0, -1, :4]
    yield "residuals", fit.residuals(ROWS)[:3]
    yield "mode", fit.model.vector()[:20]
    yield "module", fit.to_module()(*fit.design_matrices(NEW)).survival(TIMES)
    for name, draws in fit.draws.items():
        yield f"draws of {name}", draws[0, -1].flatten()[:8]
        part, _, term = name.partition(":")
        if term and not term.startswith(("sd(", "strata(")):
            # The answers were saved under pandas 2, where [:3] cuts an index of floats by label.
            effects = fit.effects(term, part)
            rows = effects.loc if effects.index.dtype.kind == "f" else effects.iloc
            yield f"effects of {name}", rows[:3]


def ask_distribution(law):
    yield "cure", law.cure_probability
    yield "survival", law.survival(TIMES)
    yield "hazard", law.hazard(TIMES[:2])
    yield "integral: restricted mean", law.restricted_mean(10.0)
    yield "integral: quantile", law.quantile(0.1)
    rows = law.log_theta.shape[-1]
    yield "log prob", law.log_prob(TIME[:rows], EVENT[:rows])


def ask_module(module):
    yield "requires grad", [x.requires_grad for x in module.parameters()]
    yield "training", [module.training]
    latency = None if module.spec.tail == "forecast" else X[:, :1]
    if isinstance(module, tc.CureHead):
        law = module(X[:, 0], None if latency is None else X[:, 1])
        yield "loss", module.loss(law, TIME, EVENT, dataset_size=len(TIME))
        yield "start", [module.horizon, module.initial_log_theta]
    else:
        law = module(X, latency)
        yield "log likelihood", module.log_likelihood(tc.CureData(TIME, EVENT, X, latency)).sum()
        yield "coefficients", module.coefficients()["incidence"]
    yield from ask_distribution(law[:3])


def ask(saved):
    """Each question's name, and its answer."""
    match saved:
        case tc.Fit() | tc.CausesFit():
            yield from ask_fit(saved)
        case tc.CureHead() | tc.PromotionTimeCure():
            yield from ask_module(saved)
        case torch.nn.Sequential():
            yield from ask_distribution(saved(X[:3]))
        case tc.CureDistribution():
            yield from ask_distribution(saved)
        case tc.CausesDistribution():
            yield "survival", saved.survival(TIMES)
            yield "integral: incidence", saved.cumulative_incidence(TIMES)
        case tc.integrations.CureEstimator():
            yield "survival", saved.predict_survival(NEW[["w1", "w2"]], TIMES)
            yield "risk", saved.predict(NEW[["w1", "w2"]])
            yield "coefficients", saved.fit_.summary()
        case tc.Posterior():
            yield from ((name, x[0, -1]) for name, x in saved.draws.items())
            yield from ask_distribution(saved.distribution(X[:1], X[:1, :1]))
        case tc.LifeTable():
            yield from ask(saved.link(age="age", year="day", unit="months"))
        case tc.FollowUp():
            yield "evidence", [saved.late_share, saved.last_event, saved.maller_zhou_p]
        case tc.Spec():
            yield "same", asdict(saved) == asdict(MAKERS["spec"]())
        case tc.CureData():
            yield "likelihood", trained(ROWS, SPEC)[0].log_likelihood(saved[:5]).round(decimals=1)
            yield "columns", torch.stack([saved.time, saved.entry, saved.weights])[:, :5]
        case tc.Mode():
            yield "mode", [*saved.w, saved.tau, saved.converged, *saved.hessian[0]]
        case tc.simulation.Scenario():
            yield "same", saved == MAKERS["scenario"]()
        case (module, matrices):
            yield from ask_distribution(module(*matrices))
        case _ if hasattr(saved, "distribution"):
            yield from ask_distribution(saved.distribution(X[:1]))
        case _:
            yield "late share", tc.check_follow_up(ROWS, **COLUMNS, background=saved).late_share


def answers_of(saved):
    def numbers(x):
        x = x.detach() if isinstance(x, torch.Tensor) else x
        x = x.select_dtypes("number") if isinstance(x, pd.DataFrame) else x
        return np.asarray(x, dtype=float).tolist()

    with warnings.catch_warnings(action="ignore"):
        return {name: numbers(x) for name, x in ask(saved)}


def freeze(name, folder):
    saved = MAKERS[name]()
    answers = answers_of(saved)
    (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(saved), mtime=0))
    if name in ("fit_many_levels", "fit_terms", "fit_causes", "fit_univariate"):
        saved.save(folder / f"{name}.fit", include_data=True)
    if name.startswith(("head_", "regression_")):
        torch.save(saved.state_dict(), file := io.BytesIO())
        (folder / f"{name}.pt.gz").write_bytes(gzip.compress(file.getvalue(), mtime=0))
    return {"numpy": np.__version__, "pandas": pd.__version__, "answers": answers}


def main():
    warnings.simplefilter("ignore")
    index = samples.ROWS.with_name(f"format_{samples.FORMAT}") / "objects/answers.json"
    index.parent.mkdir(parents=True, exist_ok=True)
    known = json.loads(index.read_text("utf-8")) if index.exists() else {}
    for name in [name for name in MAKERS if name not in known]:
        known[name] = freeze(name, index.parent)
        lines = (f"{json.dumps(name)}: {json.dumps(facts)}" for name, facts in known.items())
        index.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    # The pickles must name this module by its own name.
    from tests.saved import objects

    objects.main()
