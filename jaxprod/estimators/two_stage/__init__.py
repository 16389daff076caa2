"""The engine of estimators whose last stage fits productivity's law of motion."""
