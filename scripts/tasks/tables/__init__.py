"""Tasks whose logs are tables, for `read_log`."""
