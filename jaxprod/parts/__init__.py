"""What estimators are built from: pure JAX with economics in it, and no names or messages."""
