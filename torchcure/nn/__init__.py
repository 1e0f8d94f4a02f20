"""The modules, the distribution that they return, and their checkpoints."""
