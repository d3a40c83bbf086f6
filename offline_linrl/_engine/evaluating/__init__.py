"""Evaluating a fixed policy: its fitted values, the weights of the logged rows, and the doubly robust score."""
