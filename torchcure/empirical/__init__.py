"""What the outcomes show with no model: curves, plateaus and rounding grids."""
