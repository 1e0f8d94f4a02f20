"""Data frames in and out: validation, fitting, predictions, checks and storage."""
