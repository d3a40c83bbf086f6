"""From the bytes of a text file to UTF-8."""

import codecs
import io
import re
from contextlib import suppress
from itertools import islice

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


def as_utf8(data: bytes, origin: str, encoding: str | None) -> tuple[bytes, tuple[str, ...]]:
    """The text, and a warning if its encoding was a guess."""
    warnings: tuple[str, ...] = ()
    if encoding is None:
        encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and _is_wide(data[:1000]):
        encoding = "utf-16-le" if data[1:1000:2].count(0) > data[:1000:2].count(0) else "utf-16-be"
    if encoding is None and b"\0" not in data:
        try:
            data.decode(encoding := "utf-8")
        except UnicodeDecodeError:
            sample = b"".join(islice((line for line in io.BytesIO(data) if not line.isascii()), _SAMPLE))
            encoding = _code_page(sample, origin)
            words = (word for word in re.split(r"[,;\t\r\n]", sample.decode(encoding)) if not word.isascii())
            warnings = (
                f"The file is not UTF-8, so its encoding is a guess. It was read as {encoding}, which gives "
                f"{next(words, '')[:40]!r}. If that is wrong, so are its labels: set encoding (--encoding).",
            )
    try:
        text = "\0" if encoding is None else data.decode(encoding)
    except (UnicodeError, LookupError, TypeError) as error:
        raise FileError(f"{origin}: cannot be read as {encoding} ({error}). Set encoding (--encoding).") from error
    if "\0" in text:
        raise FileError(f"{origin}: is not text, nor in a format that is read. Save it as CSV or Parquet.")
    return text.lstrip("\ufeff").rstrip("\x1a").encode(), warnings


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
