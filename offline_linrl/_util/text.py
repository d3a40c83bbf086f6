"""Users' text and numbers, read from a command line or made fit to print."""

import ast
import json
import math
import re
from collections.abc import Container
from typing import Any

from offline_linrl._util.errors import InputError

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return _CONTROL.sub(lambda match: match.group().encode("unicode_escape").decode(), text)


def number(value: float) -> str:
    """Four significant digits, without an exponent at everyday sizes."""
    if math.isfinite(value) and 1000 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value + 0.0:.4g}"


def cell(value: Any) -> str:
    """Any value as one line of a printed table."""
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return number(value)
    if isinstance(value, dict):
        return ", ".join(f"{printable(str(key))} {cell(entry)}" for key, entry in value.items()) or "-"
    if isinstance(value, list | tuple):
        return ", ".join(map(cell, value)) or "-"
    return printable(str(value))


def pairs(texts: list[str] | None) -> dict[str, Any]:
    """NAME=VALUE texts. A value is read as JSON or as a Python literal if it is one, and else stays text."""
    result = {}
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not equals or not name:
            raise InputError(f"Expected NAME=VALUE, such as horizon=20, but found {text!r}.")
        result[name.strip().replace("-", "_")] = parse_value(value)
    return result


def parse_value(text: str) -> Any:
    for parse in (json.loads, ast.literal_eval):
        try:
            return parse(text)
        except (ValueError, SyntaxError):
            continue
    return text


def natural_order(text: str) -> tuple[str, str]:
    """A key by which "e2" comes before "e10"."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(24), text), text


def plain(name: Any) -> str:
    """A name in lower case, with one underscore between its words."""
    return re.sub(r"[\s_.\-]+", "_", str(name).casefold()).strip("_")


def unused_name(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name
