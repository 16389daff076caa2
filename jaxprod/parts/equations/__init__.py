"""A model that is given as a function of its equations: read once, then evaluated anywhere."""
