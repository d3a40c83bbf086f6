"""Stage 4: each row's observations and actions."""
