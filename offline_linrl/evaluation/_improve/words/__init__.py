"""A verdict in plain words. Nothing here changes what was decided."""
