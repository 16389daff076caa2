"""Fits, bootstraps and hypothesis tests."""
