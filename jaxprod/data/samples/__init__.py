"""From a panel to the arrays of one model."""
