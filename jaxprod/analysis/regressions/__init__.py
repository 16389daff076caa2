"""Regressions after a fit, with errors that count its estimation."""
