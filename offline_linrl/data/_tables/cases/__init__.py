"""New cases, read as an earlier log was."""
