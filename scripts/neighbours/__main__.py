"""Check other libraries' buffers, files and models against what their environments really did.

python -m scripts.neighbours [part of a check's name]

Each library fills its buffer by its own training or collecting code, while a wrapper records the episodes. A check is
skipped if its library is not installed.
"""

import sys
import tempfile
import traceback
import warnings
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from scripts.common.console import parser_for
from scripts.neighbours.checks import CHECKS


def main() -> int:
    """Run the checks, and return how many failed."""
    parser = parser_for(__doc__)
    parser.add_argument("only", nargs="?", default="", help="only the checks with this in their name")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    failures = 0
    for name, (library, run) in CHECKS.items():
        if arguments.only not in name:
            continue
        if find_spec(library) is None:
            print(f"skipped  {name}: {library} is not installed")
            continue
        with tempfile.TemporaryDirectory() as folder:
            try:
                run(Path(folder))
            except Exception:
                traceback.print_exc()
                failures += 1
                print(f"FAILED   {name}: {library} {version(library)}")
            else:
                print(f"passed   {name}: {library} {version(library)}")
    return failures


if __name__ == "__main__":
    sys.exit(main())
