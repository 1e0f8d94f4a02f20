"""Model-free summaries of the outcomes: survival curves, plateaus, horizons and rounding grids."""
