"""What a workbook's XML tells of its sheets before they are loaded.

python-calamine takes memory for every place up to a sheet's farthest cell, filled or not. It gives error cells as
empty ones, and does not report the merged cells of OpenDocument.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO
from xml.etree import ElementTree

from offline_linrl.data._tables.sources.sheets.merges import Merge

_PIECE = 2**22
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c (?:[^>]*? )??r="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')
_ERROR_CELL = b' t="e"'
_UNCOMPUTED_CELL = re.compile(rb'<c r="\w+"(?: s="\d+")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"


@dataclass
class Outline:
    rows: int = 0  # Up to the last filled cell.
    columns: int = 0
    filled: int = 0
    errors: int = 0  # Cells such as #DIV/0!.
    uncomputed: int = 0  # Formulas that a program wrote without their values.
    merges: list[Merge] | None = None  # None where they are left to python-calamine.


def outlines_of_xlsx(archive: zipfile.ZipFile, only: str | None) -> dict[str, Outline]:
    """Of each sheet, or of the one named. A sheet is left out if its cells do not say where they are."""
    outlines = {}
    for name, member in _sheet_members(archive).items():
        if only in (None, name):
            with archive.open(member) as stream:
                outlines[name] = _outline_of_xlsx(stream)
    return {name: outline for name, outline in outlines.items() if outline.filled}


def _sheet_members(archive: zipfile.ZipFile) -> dict[str, str]:
    members = set(archive.namelist())
    if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= members:
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): posixpath.join("xl", link.get("Target", "")).lstrip("/") for link in links}
    by_sheet = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        if link in targets and targets[link] in members:
            by_sheet[sheet.get("name", "")] = targets[link]
    return by_sheet


def _outline_of_xlsx(stream: IO[bytes]) -> Outline:
    outline = Outline()
    for piece in _pieces(stream):
        if places := _FILLED_CELL.findall(piece):
            letters, rows = zip(*places, strict=True)
            outline.filled += len(places)
            outline.rows = max(outline.rows, *map(int, set(rows)))
            outline.columns = max(outline.columns, *map(_column_number, set(letters)))
            outline.errors += piece.count(_ERROR_CELL)
            outline.uncomputed += len(_UNCOMPUTED_CELL.findall(piece)) if b"<f>" in piece else 0
    return outline


def _pieces(stream: IO[bytes]) -> Iterator[bytes]:
    """The XML in pieces that end between its tags."""
    rest = b""
    while piece := stream.read(_PIECE):
        whole, bracket, tail = piece.rpartition(b"<")
        yield rest + whole
        rest = bracket + tail
    yield rest


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def outlines_of_ods(archive: zipfile.ZipFile) -> dict[str, Outline]:
    outlines = {}
    outline = Outline()
    merges: list[Merge] = []
    row = 0
    with archive.open("content.xml") as stream:
        for _, element in ElementTree.iterparse(stream):
            if element.tag == f"{_TABLE}table-row":
                row += _add_ods_row(outline, merges, element, row)
                element.clear()
            elif element.tag == f"{_TABLE}table":
                outlines[element.get(f"{_TABLE}name", "")] = replace(outline, merges=merges)
                outline = Outline()
                merges = []
                row = 0
    return outlines


def _add_ods_row(outline: Outline, merges: list[Merge], element: ElementTree.Element, row: int) -> int:
    """Returns how many rows the element stands for."""

    def count(of: ElementTree.Element, what: str) -> int:
        return int(of.get(f"{_TABLE}number-{what}", 1))

    rows = count(element, "rows-repeated")
    column = 0
    for cell in element:
        columns = count(cell, "columns-repeated")
        if _VALUE_TYPE in cell.attrib:
            outline.filled += rows * columns
            outline.rows = row + rows
            outline.columns = max(outline.columns, column + columns)
            merge = Merge(
                row, column, row + count(cell, "rows-spanned") - 1, column + count(cell, "columns-spanned") - 1
            )
            if (merge.bottom, merge.right) != (row, column):
                merges.append(merge)
        column += columns
    return rows
