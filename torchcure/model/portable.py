"""Elementary functions in forms that keep their accuracy when exported.

ONNX lacks both, and the exporter's exp(x) − 1 and log(sigmoid(x)) lose every digit at the extremes.
"""

import torch
from torch import Tensor

from torchcure.model.data import is_traced


def expm1(x: Tensor) -> Tensor:
    """e^x − 1, for x ≤ 0."""
    return (x / 2).tanh() * (x.exp() + 1) if is_traced() else x.expm1()


def logsigmoid(x: Tensor) -> Tensor:
    if not is_traced():
        return torch.nn.functional.logsigmoid(x)
    return torch.where(x < 0, x, 0.0) - torch.where(x < 0, x, -x).exp().log1p()
