"""A population's death rates: reading a table, linking it to the data, and its hazard.

`table` reads one by way of `publishers` (spellings), `bands` (ages and years), `units` and `cells`.
"""
