"""Inference applied to the model, with tensors in and out."""
