"""Whether a figure of a paper survives what is doubtful about the production function."""
