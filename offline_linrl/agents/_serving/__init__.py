"""Putting a fitted agent to use."""
