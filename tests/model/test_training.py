from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchcure as tc
from tests.pretend_device import PretendDevice


def test_minibatch_adam_reaches_the_lbfgs_mode(make_data):
    data, tau, epochs = make_data(256), 10.0, 400
    # A network's encoder has no prior, so the mode must have next to none either.
    spec = tc.Spec(intercept_sd=1e4, incidence_sd=1e4, latency_sd=1e4)
    model = tc.PromotionTimeCure.from_data(data, spec)
    assert tc.find_mode(model, data, tau=tau).converged
    mode = model.vector().detach()

    x, z = (
        (part - part.mean(0)) / part.std(0, correction=0) for part in (data.incidence, data.latency)
    )
    head = tc.CureHead.from_outcomes(data.time, data.event)
    incidence, latency = nn.Linear(2, 1), nn.Linear(1, 1, bias=False)
    nn.init.constant_(incidence.bias, head.initial_log_theta)
    parameters = [head.phi, incidence.bias, incidence.weight, latency.weight]
    rows = TensorDataset(x.float(), z.float(), data.time, data.event)
    loader = DataLoader(rows, batch_size=64, shuffle=True)
    optimizer = torch.optim.Adam(parameters, lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    for _ in range(epochs):
        for x, z, time, event in loader:
            optimizer.zero_grad()
            batch = head(incidence(x), latency(z))
            head.loss(batch, time, event, dataset_size=len(rows), tau=tau).backward()
            optimizer.step()
        schedule.step()

    gap = nn.utils.parameters_to_vector(parameters).detach() - mode
    precision = -torch.autograd.functional.hessian(
        lambda w: model.log_posterior(data, tau, w), mode
    )
    # Within a tenth of a posterior sd, in every direction.
    assert (gap @ precision @ gap).sqrt() < 0.1


def test_two_processes_get_the_gradients_of_one(torchrun, tmp_path):
    torchrun(Path(__file__).with_name("ddp_worker.py"), tmp_path)
    for rank in range(2):
        steps = torch.load(tmp_path / f"{rank}.pt", weights_only=True)
        assert len(steps) == 4
        for shared, alone in steps:
            assert all(gradient.any() for gradient in alone.values())
            assert_close(shared, alone)


@pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")
@pytest.mark.parametrize("last_relapses", [False, True])
def test_a_latency_bias_cannot_shed_the_thin_tail(e1684, quick_fit, last_relapses):
    frame, names = e1684.copy(), ["age", "ifn", "sex"]
    frame.loc[frame["time"].idxmax(), "event"] = int(last_relapses)
    fit = quick_fit(frame, incidence=names, latency=names, draws=2000)
    data = tc.CureData(frame["time"], frame["event"], frame[names])
    x = (data.incidence - data.incidence.mean(0)) / data.incidence.std(0)
    head = tc.CureHead.from_outcomes(data.time, data.event, dtype=torch.float64)
    layer = nn.Linear(3, 2, dtype=torch.float64)
    optimizer = torch.optim.LBFGS(
        [head.phi, *layer.parameters()], max_iter=250, line_search_fn="strong_wolfe"
    )

    def closure():
        optimizer.zero_grad()
        loss = head.loss(head(*layer(x).T), data.time, data.event, dataset_size=len(data))
        loss.backward()
        return loss

    optimizer.step(closure)
    gap = head(*layer(x).T).cure_probability.mean() - fit.cure_probability(frame)["median"].mean()
    assert abs(gap) < 0.015  # Half of the posterior sd.


def test_a_new_head_starts_near_the_fit_without_covariates(quick_fit):
    data, times = tc.simulation.simulate(3_000, seed=0), [0.5, 1.0, 2.0, 4.0, 8.0]
    with torch.inference_mode():
        head = tc.CureHead.from_outcomes(data["time"], data["event"])
    band = quick_fit(data, incidence=None, latency=None).survival(data[:1], times)
    curve = head(torch.tensor([head.initial_log_theta])).survival(times)[0].detach().numpy()
    assert ((band["lower"] < curve) & (curve < band["upper"])).all()


def test_short_follow_up_is_warned_of_unless_the_tail_forecasts():
    data = tc.simulation.simulate(600, setting=4, seed=0)
    with pytest.warns(tc.FollowUpWarning, match="too short.*forecast"):
        tc.CureHead.from_outcomes(data["time"], data["event"])
    tc.CureHead.from_outcomes(data["time"], data["event"], tc.Spec(tail="forecast"))


def test_a_recurrent_encoder_updates_the_cure_probability_at_each_visit():
    """The recipe of the guide. Each visit brings a noisy reading of log θ."""
    log_theta = torch.randn(3_000)
    onset = 3 * (torch.empty(3_000).exponential_() / torch.poisson(log_theta.exp())).sqrt()
    time, event = onset.clamp(max=12), onset < 12
    visits = torch.tensor([0.0, 0.3, 0.6, 0.9]).expand(3_000, -1)
    markers, seen = log_theta[:, None, None] + torch.randn(3_000, 4, 1), visits < time[:, None]
    subject = seen[:1_000].nonzero()[:, 0]
    rnn, last = nn.GRU(1, 4, batch_first=True), nn.Linear(4, 1)
    head = tc.CureHead.from_outcomes(time[:1_000], event[:1_000])
    optimizer = torch.optim.Adam(nn.ModuleList([rnn, last, head]).parameters(), lr=0.05)
    for _ in range(50):
        optimizer.zero_grad()
        law = head(last(rnn(markers[:1_000])[0])[seen[:1_000]])
        entry, outcomes = visits[:1_000][seen[:1_000]], (time[subject], event[subject])
        head.loss(law, *outcomes, entry=entry, dataset_size=len(subject)).backward()
        optimizer.step()

    states, errors = last(rnn(markers)[0]), []
    for visit in (0, 3):
        new = seen[:, visit] & (torch.arange(3_000) >= 1_000)
        cure = head(states[new, visit]).cure_given(visits[0, visit]).detach()
        misses = cure - onset[new].isinf().float()
        # Both the 1,000 fitted subjects and the new ones bring an error.
        assert misses.mean().abs() < 4 * misses.std() * (1 / 1_000 + 1 / len(cure)) ** 0.5
        truth = -(log_theta[new] - (visits[0, visit] / 3) ** 2).exp()
        errors.append((cure - truth.exp()).abs().mean())
    assert errors[1] < 0.8 * errors[0]


@pytest.mark.parametrize("spec", [tc.Spec(), tc.Spec(baseline="steps", tail="forecast")])
def test_a_step_reads_nothing_from_an_accelerator_and_hides_no_fault(spec):
    time, event = torch.linspace(0.1, 9, 60), torch.ones(60)
    with PretendDevice() as device:
        head = tc.CureHead(1.0, spec).to("cuda")
        time, event = time.to("cuda"), event.to("cuda")

        def step(time):
            log_theta = torch.zeros(60, device="cuda", requires_grad=True)
            loss = head.loss(
                head(log_theta, 0 * log_theta), time, event, dataset_size=60, weights=event
            )
            return torch.autograd.grad(loss, log_theta)[0]

        device.reads.clear()
        good, bad = step(time), step(time - 0.2)
        assert not device.reads
        assert good.isfinite().all() and bad[0].isnan()
        with pytest.warns(tc.DataWarning, match="past the head's horizon"):
            head.eval()
        head.record.copy_(tc.CureHead(9.0, spec).record)
        assert step(time).isfinite().all() and head.horizon == 9
