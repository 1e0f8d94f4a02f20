import pytest

import torchcure as tc
from experiments.causes_coverage import life_table, loan_book, registry

QUICK = {"method": "laplace", "draws": 40, "seed": 0, "progress": False}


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


@pytest.fixture(scope="session")
def net(fit_patients):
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
