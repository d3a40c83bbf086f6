"""Exact values, where the true model is known."""
