"""Results side by side, as a paper shows them."""
