"""The mathematics of the model, on tensors alone."""
