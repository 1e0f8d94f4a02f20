"""Missing covariates: their model, the sampler that imputes them, and the pool of the fits."""
