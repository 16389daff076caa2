"""What a column holds: categories, units, and values that are in doubt."""
