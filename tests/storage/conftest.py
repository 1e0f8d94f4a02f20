import functools

import pytest

import torchcure as tc
from tests.storage.altering import FORMAT_1


@pytest.fixture(scope="session")
def sample(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")

    @functools.cache
    def path_of(name, version):
        """A sample of format 1, or the same fit saved again, or one that is new in format 2."""
        old, new = FORMAT_1 / f"{name}.fit", folder / f"{name}.fit"
        if not old.exists():
            return FORMAT_1.with_name(f"format_{version}") / old.name
        if version == 1:
            return old
        tc.load(old).save(new, include_data=name not in ("laplace", "univariate"))
        return new

    return path_of
