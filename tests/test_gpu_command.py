"""The command that checks a GPU, with none and with a pretend one."""

from unittest import mock

import torch

from tests import gpu
from tests.pretend_device import PretendDevice
from tests.routes import ROUTES


def test_it_says_when_there_is_no_gpu(capsys):
    with mock.patch.object(torch.cuda, "device_count", return_value=0):
        assert gpu.main() == 2
    assert "There is no GPU" in capsys.readouterr().out


def test_it_tells_a_route_that_agrees_from_one_that_does_not(capsys):
    routes = {"rounded": ROUTES["rounded"], "broken": lambda device: [float(device == "cuda")]}
    with PretendDevice(), mock.patch.object(torch.cuda, "synchronize"):
        assert gpu.main(routes, ()) == 1
    _, sound, broken, total = capsys.readouterr().out.splitlines()
    assert sound.endswith("agrees") and "FAILED" in broken and total.startswith("1 of 2")
