"""From a user's frame to tensors. Everything is validated here, once."""
