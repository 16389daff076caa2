"""The sunk cost of entering export markets."""
