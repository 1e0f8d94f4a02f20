import functools

import pytest

import torchcure as tc
from tests.storage.altering import FORMAT_1
from torchcure.storage.file import FORMAT


@pytest.fixture(scope="session")
def sample(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")

    @functools.cache
    def path_of(name, version=FORMAT):
        """A sample of an old format, or format 2's saved again in the current one."""
        if version < FORMAT:
            return FORMAT_1.with_name(f"format_{version}") / f"{name}.fit"
        new = folder / f"{name}.fit"
        tc.load(path_of(name, 2)).save(new, include_data=name not in ("laplace", "univariate"))
        return new

    return path_of
