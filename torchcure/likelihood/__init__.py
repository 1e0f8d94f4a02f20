"""The sampler's fast sums over rows, with hand-derived gradients, tested against model/."""
