"""Elementary functions that stay finite and accurate at the extremes, and when exported."""

import math

import torch
from torch import Tensor
from torch.nn.functional import hardtanh

from torchcure._torch_settings import no_autocast
from torchcure.model.data import is_traced

# On a CPU torch computes exp2 up to three times as fast as exp, so hot loops work in base 2.
LOG2_E = 1 / math.log(2)
# Stands in for an overflow, which would give NaN on meeting a risk of 0. Every dtype holds it.
LARGEST = 3e38


def expm1(x: Tensor) -> Tensor:
    """e^x − 1, for x ≤ 0. ONNX lacks it, and the exporter's exp(x) − 1 loses every digit."""
    return (x / 2).tanh() * (x.exp() + 1) if is_traced() else x.expm1()


def logsigmoid(x: Tensor) -> Tensor:
    """log(1 / (1 + e^−x)), which ONNX also lacks."""
    if not is_traced():
        return torch.nn.functional.logsigmoid(x)
    return torch.where(x < 0, x, 0.0) - torch.where(x < 0, x, -x).exp().log1p()


def exprel(x: Tensor) -> Tensor:
    """(e^x − 1) / x, which is 1 at 0. It stops growing at x = 80, short of an overflow."""
    x = at_most(x, 80.0)
    is_small = x.abs() < 1e-3
    safe = torch.where(is_small, 1.0, x)
    return torch.where(is_small, 1 + x * (1 + x * (1 + x / 4) / 3) / 2, safe.expm1() / safe)


def log_any(log_mean: Tensor) -> Tensor:
    """log P(N > 0) = log(1 − exp(−e^log_mean)) for a Poisson count N."""
    safe = hardtanh(log_mean, -40.0, 6.0)
    return torch.log(-expm1(-safe.exp())) + at_most(log_mean - safe, 0.0)


def at_most(x: Tensor, limit: float) -> Tensor:
    """x.clamp(max=limit), with a gradient that costs a third as much."""
    return hardtanh(x, -math.inf, limit)


def largest_log(dtype: torch.dtype) -> float:
    """The log of a number that is huge, but leaves room for a few more operations."""
    return 0.9 * math.log(torch.finfo(dtype).max)


def finite_exp(x: Tensor) -> Tensor:
    """e^x, short of an overflow, which would meet a 0 such as H0(0) and give NaN."""
    return at_most(x, largest_log(x.dtype)).exp()


def bounded_exp(x: Tensor) -> Tensor:
    """e^x, neither 0 nor infinite, so that it can divide."""
    return hardtanh(x, -largest_log(x.dtype), largest_log(x.dtype)).exp()


def exp_(x: Tensor) -> Tensor:
    """e^x, in place."""
    return x.mul_(LOG2_E).exp2_()


def product(values: Tensor, constant: Tensor) -> Tensor:
    """values @ constant, in the values' own precision even under autocast."""
    with no_autocast(values.device.type):
        return values @ constant.to(values.dtype)


def at_least_float32(dtype: torch.dtype) -> torch.dtype:
    """The dtype to compute in. Half precision would not tell the knots apart."""
    return torch.float64 if dtype == torch.float64 else torch.float32
