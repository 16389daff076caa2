"""Cost functions, with and without a fixed cost."""
