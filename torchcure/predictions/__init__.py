"""Curves, areas, averages and bands, as functions of draws and rows."""
