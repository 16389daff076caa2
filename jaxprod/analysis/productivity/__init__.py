"""Its aggregates, dispersion and allocation, and what it goes with."""
