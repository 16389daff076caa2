"""A simulator that is fitted to the panel and the estimates of one fit."""
