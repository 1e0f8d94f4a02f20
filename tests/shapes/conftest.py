import pytest


@pytest.fixture(scope="session")
def plain_fit(quick_fit):
    """With no covariate unless it is named, and with enough draws for a band."""
    return lambda data, **changes: quick_fit(
        data, **{"incidence": None, "latency": None, "draws": 1000} | changes
    )
