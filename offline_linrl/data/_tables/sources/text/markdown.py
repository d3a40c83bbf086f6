"""Text that was copied from a chat or a README."""

import re

_START = 2**14  # Bytes within which a fence or a table must begin.
_FENCE = re.compile(rb"^(```|~~~)[`~]*[ \t]*[\w-]*[ \t]*\r?$", re.M)
_RULE = re.compile(rb"^[^\n]*\|[^\n]*\n(?=[^\n]*\|)[ \t|:]*-[-|: \t]*\r?$", re.M)


def unfenced(data: bytes) -> bytes:
    """What stands in a code fence, with its lines numbered as before; or all of it, if there is no fence."""
    opening = _FENCE.search(data, 0, _START)
    if opening is None or _is_quoted(data, opening.start()):
        return data
    closing = data.rfind(b"\n" + opening[1], opening.end())
    if closing < 0 and opening.start() and not data[: opening.start()].isspace():
        return data[: opening.start()]  # Only the closing fence was copied.
    return b"\n" * data.count(b"\n", 0, opening.end()) + data[opening.end() : None if closing < 0 else closing + 1]


def is_table(data: bytes) -> bool:
    """Whether a line with bars has a rule such as `|---|:--|` under it."""
    rule = _RULE.search(data, 0, _START)
    return rule is not None and not _is_quoted(data, rule.end())


def _is_quoted(data: bytes, position: int) -> bool:
    """A cell of a CSV file may hold Markdown."""
    return data.count(b'"', 0, position) % 2 == 1
