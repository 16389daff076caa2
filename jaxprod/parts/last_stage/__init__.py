"""The last stage of an estimator: stating it, evaluating it and solving it."""
