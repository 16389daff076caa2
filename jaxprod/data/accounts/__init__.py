"""From firms' accounts to the variables of a production function."""
