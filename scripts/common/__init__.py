"""What the runners share: their command lines, their tables, their clocks and their processes."""
