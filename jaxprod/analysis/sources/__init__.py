"""From a fit or its draws to each row's values, and on to a table."""
