"""How well predictions do on unseen rows. To add a metric, see `metrics.py`."""
