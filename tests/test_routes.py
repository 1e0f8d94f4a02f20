"""Every public route gives the same answer on a pretend GPU, and beside a caller's training."""

from contextlib import ExitStack
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from tests.pretend_device import PretendDevice
from tests.routes import FROM_FRAMES, ROUTES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# These would change what other threads see.
SETTERS = ("set_default_dtype", "set_float32_matmul_precision", "set_num_threads", "manual_seed")


@cache
def plainly(name):
    return ROUTES[name]("cpu")


def assert_same(results, expected, tolerance):
    for got, wanted in zip(tree_leaves(results), tree_leaves(expected), strict=True):
        if isinstance(got, str):
            assert got == wanted
            continue
        pair = (
            np.array(x, float) if isinstance(x, pd.DataFrame | pd.Series) else x
            for x in (got, wanted)
        )
        assert_close(*pair, atol=tolerance, rtol=tolerance, equal_nan=True)


def settings():
    modes = torch.is_autocast_enabled("cpu"), torch.is_inference_mode_enabled()
    return *modes, torch.is_grad_enabled(), torch.empty(0).device, torch.get_num_threads()


def train_with(stack, write, value, default):
    write(value)
    stack.callback(write, default)


@pytest.mark.parametrize("name", ROUTES)
def test_on_another_device(name):
    with PretendDevice():
        results = ROUTES[name]("cuda")
    # Sums are arranged by device, and forces are in float32.
    assert_same(results, plainly(name), 1e-3)


@pytest.mark.parametrize("name", ROUTES)
def test_no_setting_changes_a_digit_or_is_changed(name):
    expected = plainly(name)
    with ExitStack() as stack:
        # Three digits show up any tensor that was not given its dtype.
        train_with(stack, torch.set_default_dtype, torch.bfloat16, torch.float32)
        train_with(stack, torch.set_num_threads, 2, 1)
        if name in FROM_FRAMES:
            stack.enter_context(torch.autocast("cpu", torch.bfloat16))
            stack.enter_context(torch.inference_mode())
            stack.enter_context(torch.device("meta"))
        for setter in SETTERS:
            stack.enter_context(mock.patch.object(torch, setter, side_effect=AssertionError))
        before = settings()
        results = ROUTES[name]("cpu")
        assert settings() == before
    assert_same(results, expected, 0)
