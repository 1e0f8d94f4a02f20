"""Whatever holds a user's rows, and single columns of it read as numbers or labels."""
