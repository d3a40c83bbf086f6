"""Stage 2: what the cells of one column say."""
