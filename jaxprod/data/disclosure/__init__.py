"""The firms behind a figure, and what has left a sealed lab."""
