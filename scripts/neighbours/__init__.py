"""Checks against the real libraries of docs/neighbours.md."""
