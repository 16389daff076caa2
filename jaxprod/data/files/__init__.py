"""Files in, and a panel as a store keeps it."""
