"""Value, gradient and curvature of each model, as Numba kernels on arrays."""
