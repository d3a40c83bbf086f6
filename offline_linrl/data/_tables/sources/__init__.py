"""Stage 1: from a file, a folder or a data frame to a table of cells; and back."""
