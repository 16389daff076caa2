"""Pure JAX with no economics: bases, least squares, solvers."""
