"""Reading a user's table, and its single columns as numbers or labels."""
