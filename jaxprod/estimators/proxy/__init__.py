"""Control-function estimators: a proxy stands in for productivity."""
