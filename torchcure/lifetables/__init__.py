"""A population's death rates: reading a life table, linking it to the data, and its hazard."""
