"""From the bytes of a text file to UTF-8."""

import codecs
import io
import re
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from offline_linrl._util import FileError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE = 200
_LETTERS, _SIGNS = "À-ÖØ-öø-ÿŠšŽžŒœŸ", "€£¥°µ²³½¼«»“”‘’–—…·×±§ªº©®™¿¡\xa0"
# Western text has accents among plain letters. Other scripts, read as Windows-1252, give long runs mixed with signs.
_WESTERN = re.compile(
    rf"(?<=[A-Za-z])[{_LETTERS}]{{1,3}}(?![^\x00-\x7f’”»…\xa0])|(?<![^\x00-\x7f’“«¿¡\xa0])[{_LETTERS}]{{1,2}}(?=[A-Za-z])"
    rf"|(?<![^\x00-\x7f])(?:[{_SIGNS}]|[àéèåÀÉ])(?![^\x00-\x7f])|(?<=[A-Za-zé])[’”»…]|[“«¿¡](?=[A-Za-zÉ])"
)
_EAST_ASIAN = "gb2312", "shift_jis"


class Text(NamedTuple):
    utf8: bytes
    legacy_encoding: str | None  # None if the file is in Unicode.
    warnings: tuple[str, ...]  # That the encoding is a guess.


def as_utf8(data: bytes, origin: str, encoding: str | None, usual: str | None = None) -> Text:
    """In the encoding given; else in Unicode; else in the `usual` one, of an earlier log; else in a guessed one."""
    encoding = encoding or _unicode_form(data)
    if encoding is None and b"\0" in data:
        raise _not_text(origin)
    if encoding is None and usual is not None and _can_decode(data, usual):
        encoding = usual
    warnings: tuple[str, ...] = ()
    if encoding is None:
        sample = b"".join(islice((line for line in io.BytesIO(data) if not line.isascii()), _SAMPLE))
        encoding = _code_page(sample, origin)
        words = (word for word in re.split(r"[,;\t\r\n]", sample.decode(encoding)) if not word.isascii())
        warnings = (
            f"The file is not UTF-8, so its encoding is a guess. It was read as {encoding}, which gives "
            f"{next(words, '')[:40]!r}. If that is wrong, so are its labels: set encoding (--encoding).",
        )
    try:
        text = data.decode(encoding)
    except (UnicodeError, LookupError, TypeError) as error:
        raise FileError(f"{origin}: cannot be read as {encoding} ({error}). Set encoding (--encoding).") from error
    if (nul := text.find("\0")) >= 0:
        raise _not_text(origin, line=text.count("\n", 0, nul) + 1)
    is_unicode = codecs.lookup(encoding).name.startswith(("utf", "ascii"))
    trimmed = text.lstrip("\ufeff").rstrip("\x1a")
    is_unchanged = encoding == "utf-8" and len(trimmed) == len(text)  # A copy of a large file is worth saving.
    return Text(data if is_unchanged else trimmed.encode(), None if is_unicode else encoding, warnings)


def _not_text(origin: str, line: int = 1) -> FileError:
    if line == 1:
        return FileError(f"{origin}: is not text, nor in a format that is read. Save it as CSV or Parquet.")
    return FileError(f"{origin}: text may not hold the character NUL, but line {line:,} does. Remove it.")


def _unicode_form(data: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    if _is_wide(data[:1000]):
        return "utf-16-le" if data[1:1000:2].count(0) > data[:1000:2].count(0) else "utf-16-be"
    return "utf-8" if data.isascii() or _can_decode(data, "utf-8") else None


def _can_decode(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except (UnicodeError, LookupError):
        return False
    return True


def _is_wide(start: bytes) -> bool:
    fewer, more = sorted((start[::2].count(0), start[1::2].count(0)))
    return fewer + more > len(start) // 4 and fewer <= more // 8


def _code_page(sample: bytes, origin: str) -> str:
    """The likeliest legacy encoding. A detector needs more text than a few labels, so plain rules come first."""
    from charset_normalizer import from_bytes

    with suppress(UnicodeDecodeError):
        if _WESTERN.sub("", sample.decode("cp1252")).isascii():
            return "cp1252"
    match = from_bytes(sample).best()
    if match is not None and match.coherence and match.encoding.startswith(("cp125", "euc_kr", "cp949", "big5")):
        return match.encoding
    for strict, wide in zip(_EAST_ASIAN, ("gb18030", "cp932"), strict=True):
        with suppress(UnicodeDecodeError):
            if not re.search(r"[\uff61-\uff9f]|[A-Za-z][^\x00-\x7f][a-z]", sample.decode(strict)):
                return wide
    match = from_bytes(sample, cp_isolation=["cp1252"]).best() or match
    if match is None:
        raise FileError(f"{origin}: is not UTF-8, and its encoding is unclear. Set encoding (--encoding).")
    return match.encoding
