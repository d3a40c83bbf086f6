"""The adaptive agents' passes as the arrays of an agent file. docs/files.md describes them."""
