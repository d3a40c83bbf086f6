"""Stage 3: which column plays which part."""
