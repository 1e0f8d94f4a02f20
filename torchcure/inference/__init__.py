"""The mode, the reparametrization and the samplers, for any `Target`."""
