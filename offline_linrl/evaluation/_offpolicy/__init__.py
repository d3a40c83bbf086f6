"""A policy's value from logged episodes alone."""
