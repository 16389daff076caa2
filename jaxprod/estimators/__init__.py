"""The estimator contract, and one method a file."""
