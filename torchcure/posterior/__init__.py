"""A model with its draws: run lengths, batches and warnings, with tensors in and out."""
