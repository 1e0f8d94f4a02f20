"""The rows that a prediction is for, read into tensors."""

import pandas as pd
from torch import Tensor

from torchcure.frames.state import FitState


def design_matrices(state: FitState, frame: pd.DataFrame) -> tuple[Tensor, Tensor]:
    w = state.run.w
    if len(frame):
        x, z = (matrix.to(w.device) for matrix in state.schema.covariates(frame))
    else:
        x, z = (w.new_empty(0, width) for width in state.run.model.layout.widths)
    return x, z
