"""A runner's command line, and the Markdown tables that it prints."""

import argparse


def parser_for(docstring: str) -> argparse.ArgumentParser:
    """A parser whose help opens with the runner's docstring, line for line."""
    return argparse.ArgumentParser(description=docstring, formatter_class=argparse.RawDescriptionHelpFormatter)


def print_header(*columns: str) -> None:
    """Start a table, after an empty line."""
    print()
    print_row(*columns)
    print("|---" * len(columns) + "|")


def print_row(*cells: object) -> None:
    """Print a row at once, since the next may take minutes."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def duration(seconds: float) -> str:
    if seconds >= 100:
        return f"{seconds:,.0f} s"
    if seconds >= 1:
        return f"{seconds:.3g} s"
    if seconds >= 1e-3:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds * 1e6:.3g} µs"
