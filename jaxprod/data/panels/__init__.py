"""A panel: whose each row is and when, and its groups."""
