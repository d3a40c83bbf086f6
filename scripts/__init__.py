"""Benchmarks and tooling. Run each from the repository's root, as a module: see README.md here."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
