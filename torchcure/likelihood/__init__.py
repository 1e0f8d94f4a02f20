"""What inference sees of a model: by autograd for any, and by a faster way for splines."""
