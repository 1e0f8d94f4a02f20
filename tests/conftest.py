import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchcure as tc
from experiments.causes_coverage import life_table, loan_book, registry

ROOT = Path(__file__).parents[1]
QUICK = {"method": "laplace", "draws": 40, "seed": 0, "progress": False}

# Test processes run side by side, and their children inherit these.
torch.set_num_threads(1)
os.environ |= {"OMP_NUM_THREADS": "1", "MPLBACKEND": "Agg"}


@pytest.fixture(scope="session")
def reference():
    return json.loads((ROOT / "tests/reference/posteriors.json").read_text("utf-8"))


@pytest.fixture(scope="session")
def e1684():
    return tc.datasets.load_e1684()


@pytest.fixture(scope="session")
def e1684_fit(e1684):
    terms = "scale(age) + ifn + sex"
    return tc.fit(e1684, time="time", event="event", incidence=terms, latency=terms, seed=0)


@pytest.fixture
def trial():
    """Simulated rows with a plateau, and a column of labels."""
    data = tc.simulation.simulate(200, cured=40, seed=1)
    return data.assign(site=(["north", "south", "west"] * 67)[:200])


@pytest.fixture(scope="session")
def quick_fit():
    def fit(data, **changes):
        """A seeded Laplace fit, which is a smooth function of the data."""
        arguments = {"time": "time", "event": "event", "incidence": "w1 + w2", "latency": "w1"}
        arguments |= {"method": "laplace", "draws": 200, "seed": 0, "progress": False}
        return tc.fit(data, **(arguments | changes))

    return fit


@pytest.fixture(scope="session")
def assert_same_posterior():
    def check(one, other):
        """Two summaries agree in means and sds, within 4.5 of their Monte Carlo errors."""
        mean_variance = sum(x["sd"] ** 2 / x["ess_bulk"] for x in (one, other))
        sd_variance = sum(x["sd"] ** 2 / (2 * x["ess_tail"]) for x in (one, other))
        assert ((one["mean"] - other["mean"]).abs() < 4.5 * mean_variance**0.5).all()
        assert ((one["sd"] - other["sd"]).abs() < 4.5 * sd_variance**0.5).all()

    return check


@pytest.fixture(scope="session")
def python():
    def run(*arguments, cwd=ROOT):
        """The output of a new Python process, which must succeed."""
        loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=cwd,
            env=os.environ | loopback | {"PYTHONIOENCODING": "utf-8"},
            capture_output=True,
            encoding="utf-8",
            timeout=500,
        )
        assert done.returncode == 0, done.stderr[-4000:]
        return done.stdout

    return run


@pytest.fixture(scope="session")
def torchrun(python):
    def run(*arguments):
        """Two ranks on loopback."""
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = ["--master-addr=127.0.0.1", f"--master-port={probe.getsockname()[1]}"]
        return python("-m", "torch.distributed.run", "--nproc-per-node=2", *address, *arguments)

    return run


@pytest.fixture(scope="session")
def plain_fit(quick_fit):
    """With no covariate unless it is named, and with enough draws for a band."""
    return lambda data, **changes: quick_fit(
        data, **{"incidence": None, "latency": None, "draws": 1000} | changes
    )


@pytest.fixture(scope="session")
def link():
    table = tc.LifeTable(life_table(), age="age", year="year", rate="rate", by="sex")
    return table.link(age="age", year="year", unit="months")


@pytest.fixture(scope="session")
def patients():
    return registry(0, 600)


@pytest.fixture(scope="session")
def fit_patients(patients, link):
    def fit(data=patients, **changes):
        model = {"time": "months", "event": "dead", "incidence": "late", "latency": "scale(age)"}
        model |= {"background": link, "spec": tc.Spec(horizon=60)}
        return tc.fit(data, **(model | QUICK | changes))

    return fit


# A function called net would take the place of net(...) in the formulas that are fitted here.
@pytest.fixture(scope="session", name="net")
def net_fit(fit_patients):
    return fit_patients()


@pytest.fixture(scope="session")
def loans():
    return loan_book(0, 600).assign(size=lambda x: x.index % 7 - 3.0)


@pytest.fixture(scope="session")
def fit_loans(loans):
    def fit(data=loans, **changes):
        model = {"time": "months", "cause": "status", "censored": "open", "incidence": "score"}
        return tc.fit_causes(data, **(model | {"latency": {"repaid": "size"}} | QUICK | changes))

    return fit


@pytest.fixture(scope="session")
def causes(fit_loans):
    return fit_loans()


@pytest.fixture
def seeded_torch():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield
