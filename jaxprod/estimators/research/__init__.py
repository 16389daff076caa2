"""Estimators in which R&D drives productivity."""
