"""What builds the manual's generated pages and figures."""
