"""Files that can be opened only by unpickling, which could run code."""

import re
import zipfile
from pathlib import Path

from offline_linrl._util import FileError

_PICKLE = re.compile(rb"\x80[\x02\x03][]})(c]|\x80[\x04\x05]\x95")  # The protocol, and what a container begins with.
_MODEL_MEMBERS = {"_stable_baselines3_version", "policy.pth"}


def zipped_names(path: Path) -> list[str]:
    """The members of a zip archive; none for any other file."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()
    except (OSError, ValueError, zipfile.BadZipFile, NotImplementedError):
        return []


def refuse_pickle(path: Path) -> None:
    """Any other file passes, and so does one that cannot be read."""
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except OSError:
        return
    if _PICKLE.match(start):
        raise FileError(
            f"{path}: is a pickle, which could run code, so it is never opened. If you trust it, load it yourself in "
            "Python and pass the loaded object: a buffer or trajectories to load_dataset, a table to read_log, or a "
            "model as a policy."
        )
    if start == b"PK\x03\x04" and _MODEL_MEMBERS & set(zipped_names(path)):
        raise FileError(
            f"{path}: is a Stable-Baselines3 model, whose pickles could run code, so it is never opened. If you trust "
            "it, load it yourself, as with PPO.load, and pass the loaded object as a policy. On the command line, load "
            "it in a Python file and give file.py:name."
        )
