"""Whether a panel, a fit or a model is what it should be."""
