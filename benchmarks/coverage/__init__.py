"""How often default 95% intervals cover the truth, and 5% tests reject it."""
