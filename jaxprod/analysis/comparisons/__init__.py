"""Several estimators on the same data."""
