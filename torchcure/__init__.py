"""Bayesian P-spline cure models for survival data, in PyTorch."""

__version__ = "0.1.0"
