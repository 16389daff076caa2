"""The text of a variable, and its values."""
