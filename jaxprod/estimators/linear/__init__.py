"""Estimators that are linear in the elasticities."""
