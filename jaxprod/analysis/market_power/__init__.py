"""Markups, markdowns and costs."""
