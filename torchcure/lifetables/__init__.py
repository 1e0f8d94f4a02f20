"""A population's death rates: reading a table, linking it to the data, and its hazard."""
