"""GMM on panels whose instruments are their own past."""
