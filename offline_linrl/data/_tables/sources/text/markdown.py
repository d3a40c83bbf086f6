"""Text that was copied from a chat or a README."""

import re

from offline_linrl._util import FileError

_START = 2**14  # Bytes within which a fence or a table must begin.
_FENCE = re.compile(rb"^(```|~~~)[`~]*[ \t]*[\w-]*[ \t]*\r?$", re.M)
_RULE = re.compile(rb"^[^\n]*\|[^\n]*\n(?=[^\n]*\|)[ \t|:]*-[-|: \t]*\r?$", re.M)


def unfenced(data: bytes, origin: str) -> bytes:
    """What stands in a code fence, with its lines numbered as before; or all of it, if there is no fence."""
    opening = _FENCE.search(data, 0, _START)
    if opening is None or _is_quoted(data, opening.start()):
        return data
    later = [fence for fence in _FENCE.finditer(data, opening.end()) if not _is_quoted(data, fence.start())]
    if len(later) > 1:
        line = data.count(b"\n", 0, later[1].start()) + 1
        raise FileError(
            f"{origin}: a file must hold one table, but a second code block begins in line {line}. Remove it."
        )
    before = data[: opening.start()]
    inside = data[opening.end() : later[0].start() if later else None]
    if not inside.strip():  # Only the closing fence was copied.
        return before
    return b"\n" * before.count(b"\n") + inside


def is_table(data: bytes) -> bool:
    """Whether a line with bars has a rule such as `|---|:--|` under it."""
    rule = _RULE.search(data, 0, _START)
    return rule is not None and not _is_quoted(data, rule.end())


def _is_quoted(data: bytes, position: int) -> bool:
    """A cell of a CSV file may hold Markdown."""
    return data.count(b'"', 0, position) % 2 == 1
