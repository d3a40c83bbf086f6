"""Datasets: collecting them, storing them and reading them back."""
