"""Estimators that read elasticities off revenue shares."""
