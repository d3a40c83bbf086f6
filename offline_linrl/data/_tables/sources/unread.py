"""Formats that are not read, known by their first bytes so that a refusal can name them."""

import re

from offline_linrl._util import FileError

BINARY = {
    rb"\x80[\x02-\x05]|\(dp[01]\n": "a pickle, which could run code",
    rb"RD[XAB][23]\n|[XAB]\n\0\0\0[\x02\x03]": "an R data file",
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0": "a Stata file",
    rb"\$FL[23]@": "an SPSS file",
    rb"HEADER RECORD\*{7}|\0{12}\xc2\xea\x81\x60": "a SAS file",
    rb"SQLite format 3": "an SQLite database",
    rb"ARROW1|FEA1|\xff\xff\xff\xff.{4}\x10\0\0\0": "an Arrow or Feather file",
    rb"ORC\x0a|Obj\x01": "an ORC or Avro file",
    rb"MATLAB \d": "a MATLAB file",
    rb"\x89HDF": "an HDF5 file, which load_dataset opens if it is a dataset",
    rb"\x93NUMPY": "one NumPy array, whose columns have no names",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|\x04\x22\x4d\x18|.{257}ustar": "a tar, 7z, RAR, Zstandard or LZ4 archive",
    rb"version https://git-lfs": "a Git LFS pointer to a file that has not been fetched",
}
TEXT = {
    rb"\s*((ccb|slates) shared|ca [\d.-]+:)[^|\n]*\|": "in one of Vowpal Wabbit's formats for slots or amounts",
    rb"(?i)\s*<(\?xml|!doctype|html|table|\w+>\s*<)": "XML or HTML",
    rb"(?i)(\s*%[^\n]*\n)*\s*@relation": "an ARFF file",
    rb"[+-]?[\d.]+( +\w+:[\d.eE+-]+)+ *\r?\n": "in LIBSVM's format",
    rb"[+-]?[\d.]+( [^|\n]*)? \|[^|\n]*\w:[\d-]": "in one of Vowpal Wabbit's formats for supervised learning",
    rb"\s*\[\s*(\[|[\d.-]+\s*,)": "JSON without names for its columns",
}


def refuse(formats: dict[bytes, str], data: bytes, origin: str) -> None:
    for pattern, what in formats.items():
        if re.match(pattern, data[:20_000], re.S):
            raise FileError(f"{origin}: is {what}. That format is not read: save the table as CSV or Parquet.")
