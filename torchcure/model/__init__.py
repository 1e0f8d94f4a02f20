"""The mathematics of the model, on tensors alone."""

from torchcure.model import baselines as baselines  # Each enters the names that a Spec accepts.
