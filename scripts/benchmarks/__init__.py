"""The runners that print the tables of docs/benchmarks.md."""
