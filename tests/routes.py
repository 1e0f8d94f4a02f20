"""Every public route, as a function from a device to its results. A new feature adds a row.

`test_routes` runs each on a pretend GPU, and under a training run's settings.
"""

import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from matplotlib.figure import Figure

import torchcure as tc
from tests.frames.term_cases import EVERY, ROWS
from torchcure.networks import small
from torchcure.posterior import options
from torchcure.posterior import second_run as runs

DATA = ROWS.assign(
    entry=ROWS["time"] / 4,
    whole=np.ceil(ROWS["time"]),
    count=1 + ROWS["w2"],
    rate=0.002 * (1 + ROWS["w2"]),
    end=ROWS["event"] * (1 + ROWS.index % 2),
    id=ROWS.index,
    arm=np.where(ROWS.index % 3, "control", "drug"),
)
NEW, OTHER, TIMES = DATA[:3], DATA[:3].assign(w2=1, arm="drug"), [1.0, 5.0, 40.0]
COUNTS = NEW[["w1", "w2", "arm"]].assign(start=20, stop=30, at_risk=50, survivors=48)
MODEL = {"time": "time", "event": "event", "incidence": "w1 + w2", "latency": "w1", "seed": 0}
LAPLACE = {"method": "laplace", "draws": 40, "progress": False}
MCMC = {"method": "mcmc", "chains": 2, "warmup": 2, "draws": 4, "progress": False}
LINK = tc.LifeTable({"age": [0, 65], "mx": [0.003, 0.05]}, age="age", rate="mx").link(
    age="age", unit="months"
)


def fit(device, data=DATA, **changes):
    return tc.fit(data, **MODEL | LAPLACE | changes, device=device)


def briefly(result):
    """The uses that take a path of their own for each kind of model."""
    return [
        result.summary()["median"],
        result.survival(NEW, TIMES),
        result.hazard(NEW, TIMES[:2], point=True),
        result.restricted_mean(NEW, 30.0),
        result.quantile(NEW, [0.1]),
        result.log_score(),
        result.check()["expected"],
        result.to_module()(*result.design_matrices(NEW)).cure_probability.detach(),
        # The last draw's bits seed those that follow, so only their shape is alike everywhere.
        result.extend(1).draws["phi"].shape,
    ]


def model(**changes):
    return lambda device: briefly(fit(device, **changes))


def predictions(device):
    result = fit(device)
    return [
        result.cure_probability(NEW, survived=2.0),
        result.survival(NEW, "time", among="susceptible", draws=True),
        result.survival(NEW, TIMES, survived=1.0, point=True),
        result.hazard(NEW, TIMES),
        result.hazard_ratio(NEW, OTHER, TIMES),
        result.restricted_mean(NEW, 10.0, discount=0.01, point=True),
        result.time_to_cure(NEW, 0.9),
        result.sample_times(NEW, seed=0),
        result.baseline_survival(TIMES),
        result.baseline_hazard(TIMES),
        result.average_cure(NEW, versus=OTHER),
        result.average_survival(NEW, TIMES, versus=OTHER),
        result.average_restricted_mean(NEW, 10.0, versus=OTHER),
        result.average_hazard(NEW, TIMES[:2]),
        result.average_cure(NEW, versus=OTHER, contrast="ratio", centre="mean"),
        result.survival(NEW, TIMES, draws="frame", max_draws=3),
        result.average_survival(NEW, TIMES, versus=OTHER, waning=(2, 4)),
        result.backtest(at=[8], tails=["thin"])["median"],
        result.cure_sensitivity(tails="thin", horizons=[15])["median"],
        result.log_likelihood(NEW),
        result.cpo(),
        result.lpml(),
        result.waic(),
        result.residuals(),
        result.draws,
        result.table()["ratio"],
        str(result),
    ]


def exports(device):
    result = fit(device, **MCMC)
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder) / "fit", include_data=True)
        loaded = tc.load(Path(folder) / "fit")
    moved = loaded.to(device)
    assert (
        moved.draws["phi"].device.type
        == moved.to("cpu").to(device).model.vector().device.type
        == device
    )
    return [moved.survival(NEW, TIMES), result.to_arviz().log_likelihood.to_array().to_numpy()]


def terms(device):
    result = fit(device, **EVERY | MCMC)
    unseen = NEW.assign(site="new", pair=-1)
    effects = [result.effects(term) for term in ("s(age)", "1 | site", "ridge")]
    return [result.survival(unseen, TIMES), effects, briefly(result)]


def life_table(device):
    result = fit(device, background=LINK)
    return [
        result.survival(NEW, TIMES, all_causes=True),
        result.quantile(NEW, all_causes=True, survived=[1.0] * len(NEW)),
        result.hazard_ratio(NEW, NEW, TIMES[:2], all_causes=True),
        result.sample_times(NEW, all_causes=True, seed=0),
        result.life_years_lost(NEW),
        result.average_life_years_lost(NEW),
        result.cumulative_incidence(NEW, TIMES),
        briefly(result),
    ]


def net_term(device):
    with mock.patch.multiple(small, _STEPS_IN_ROUND=2, _MOST_ROUNDS=2):
        result = fit(device, incidence="w2 + net(w1, age)")
    return [drawn(tc.plots.effects, result, "net"), briefly(result)]


def causes(device):
    arguments = {"time": "time", "cause": "end", "censored": 0, "incidence": "w1", "seed": 0}
    result = tc.fit_causes(DATA, **arguments, **LAPLACE, device=device)
    return [
        result.cumulative_incidence(NEW, TIMES),
        result.survival(NEW, TIMES),
        result.cure_probability(NEW),
        result.average_cumulative_incidence(NEW, TIMES),
        result.restricted_mean(NEW, 10.0),
        result.log_score(),
        result.check()["expected"],
        drawn(tc.plots.survival, result, NEW),
        drawn(tc.plots.cumulative_incidence, result),
    ]


def standard_models(device):
    gamma = fit(device, spec=tc.Spec.parametric("gengamma", "mixture"))
    gompertz = fit(device, spec=tc.Spec.parametric("gompertz", "none"), incidence=None, **MCMC)
    table = tc.compare({"gamma": gamma, "gompertz": gompertz})
    return [
        briefly(gamma),
        briefly(gompertz),
        table,
        gompertz.backtest(at=8, tails="gompertz")["median"],
    ]


def imputed(device):
    gaps = DATA.assign(w1=DATA["w1"].mask(DATA.index % 7 == 0))
    result = fit(device, gaps, missing="impute", imputations=2)
    pooled = tc.pool(fit(device, x, incidence="scale(w1)") for x in result.completed())
    return [
        result.survival(gaps[:3], TIMES),
        result.cure_probability(gaps[:3], point=True),
        result.average_cure(),
        result.check(gaps[:100])["expected"],
        drawn(tc.plots.imputations, result),
        pooled.summary()["missing_information"],
        pooled.log_score(),
    ]


def many(device):
    fits = tc.fit_many([DATA, DATA[:150]], **MODEL, **MCMC, device=device)
    return [each.survival(NEW, TIMES) for each in fits]


def many_rows(device):
    """Enough to be merged, arranged and sketched."""
    data = tc.simulation.simulate(21_000, seed=0)
    return fit(device, data.iloc[np.r_[:21_000, :9_000]], latency=None, **MCMC).draws


def second_run(device):
    with (
        mock.patch.multiple(runs, _WARMUP=2, _DRAWS=4, _MOST_CHAINS=2, _EXTENSIONS=1),
        mock.patch.dict(options._DEFAULTS, block=(1, 4, 256)),
    ):
        return fit(device, method="mcmc", draws=None, latency="w1 + w2").draws["phi"][:, :4]


def estimator(device):
    x, y = DATA[["w1", "w2"]], np.rec.fromarrays([DATA["event"] == 1, DATA["time"]])
    fitted = tc.integrations.CureEstimator(
        method="laplace", draws=40, random_state=0, device=device
    ).fit(x, y)
    return [fitted.coef_, fitted.predict(x), fitted.predict_cure_probability(x), fitted.score(x, y)]


def drawn(plot, *arguments, **keywords):
    axes = plot(*arguments, **keywords, ax=Figure().subplots())
    return [np.asarray(line.get_ydata(), float) for line in axes.lines]


def plots(device):
    result = fit(device, incidence="s(w1, k=5) + w2")
    return [
        drawn(tc.plots.forest, result),
        drawn(tc.plots.traces, result, ("incidence", "w2")),
        drawn(tc.plots.survival, result, NEW),
        drawn(tc.plots.hazard_ratio, result, NEW[:1], OTHER[:1]),
        drawn(tc.plots.calibration, result, DATA, 5, groups=3),
        drawn(tc.plots.kaplan_meier, DATA, time="time", event="event", by="w2"),
        drawn(tc.plots.fitted_curves, result, by="w2"),
        drawn(tc.plots.hazard, {"fit": result}, until=30),
        drawn(tc.plots.residuals, result, against="w1"),
        drawn(tc.plots.effects, result, "s(w1)"),
        drawn(tc.plots.check, result, "w2"),
    ]


def validation(device):
    result, new = fit(device, DATA[::2]), DATA[1::2]
    return [
        result.evaluate(new, [3.0, 5.0], by="w2"),
        result.cross_validate(5.0, folds=2, progress=False),
        result.importance(new, repeats=1),
        drawn(tc.plots.decision_curve, result, new, 5),
        drawn(tc.plots.importance, result, new),
    ]


def without_a_fit(_):
    follow_up = tc.check_follow_up(DATA, time="time", event="event")
    return [str(follow_up), tc.simulation.simulate(20, seed=0)]


def tensors(device):
    x = DATA[["w1", "w2"]]
    data = tc.CureData(DATA["time"], DATA["event"], x, x, entry=DATA["entry"]).to(device)
    return tc.PromotionTimeCure.from_data(data), data


def sampling(device):
    module, data = tensors(device)
    posterior = tc.sample(module, data, seed=0, **MCMC)
    module.log_posterior(data, 2.0).backward()
    law = posterior.distribution(data.incidence[:3], data.latency[:3])
    return [
        posterior.draws,
        law.survival(TIMES),
        module.head.phi.grad,
        tc.find_mode(module, data).w,
        posterior.extend(data, 2).w.shape,
    ]


def head(device):
    """A step of training in float32, and all that its distribution gives."""
    time, event, x = (
        torch.tensor(DATA[name].to_numpy(), dtype=torch.float32, device=device)
        for name in ("time", "event", "w1")
    )
    module = tc.CureHead.from_outcomes(time, event, dtype=torch.float32).to(device)
    module.load_state_dict(module.state_dict())
    module.loss(module(x, x / 2), time, event, dataset_size=len(x)).backward()
    law, on_host = module(x[:3], x[:3]), torch.tensor(TIMES, dtype=torch.float32)
    results = [module.phi.grad, law.cure_given(2.0), law.time_to_cure()]
    for among in ("population", "susceptible"):
        results += [law.survival(on_host, among, survived=1.0), law.hazard(TIMES, among)]
        results.append(law.quantile(0.1, among))
    results += [law.restricted_mean(on_host), law[1:].detach().cumulative_hazard(on_host)]
    return [*results, law.sample(torch.Generator(device).manual_seed(0)), law.to("cpu").log_theta]


def own_network(device):
    _, data = tensors(device)
    layer = torch.nn.Linear(2, 1, dtype=torch.float64)
    layer.load_state_dict({"weight": torch.tensor([[1, -1]]), "bias": torch.tensor([0])})
    last = tc.CureHead.from_outcomes(data.time, data.event, dtype=torch.float64)
    network = torch.nn.Sequential(layer, last).to(device)
    posterior = tc.sample_networks(
        network, data.incidence, data.time, data.event, seed=0, **LAPLACE
    )
    return posterior.distribution(data.incidence[:3]).cure_probability


def competing_laws(device):
    x = torch.linspace(-1, 1, 4, dtype=torch.float64, device=device)
    heads = {name: tc.CureHead(horizon=5.0, dtype=x.dtype).to(device) for name in "ab"}
    law = tc.CausesDistribution({name: head(x) for name, head in heads.items()})
    cause = torch.tensor([0, 1, 2, 1], device=device)
    return [law.log_prob(x + 2, cause), law.survival(TIMES), law.cumulative_incidence(TIMES)]


# These start from a frame, and so answer for all of the calling thread's settings.
FROM_FRAMES = {
    "float32": model(**MCMC, dtype=torch.float32),
    "univariate": model(**MCMC, kernel="univariate", spec=tc.Spec(tail="zero", knots=4, bins=20)),
    "monotone mixture": model(spec=tc.Spec(family="mixture", tail="open", monotone="increasing")),
    "piecewise": model(spec=tc.Spec.piecewise(3), entry="entry", weights="count"),
    "rounded": model(time="whole", background="rate"),
    "strata of steps": model(
        time="whole", rounding="discrete", latency="strata(arm)", spec=tc.Spec(baseline="steps")
    ),
    "forecast": model(latency="strata(arm)", spec=tc.Spec(tail="forecast"), external=COUNTS),
    "sampling weights": model(sampling_weights="count", subject="id"),
} | {
    route.__name__: route
    for route in (
        *(predictions, exports, terms, life_table, causes, many, many_rows, second_run),
        standard_models,
        *(imputed, net_term, estimator, plots, validation, without_a_fit),
    )
}
ROUTES = FROM_FRAMES | {
    route.__name__: route for route in (sampling, head, own_network, competing_laws)
}
