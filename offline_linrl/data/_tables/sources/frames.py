"""Tables that are already in memory."""

from typing import Any

import numpy as np

from offline_linrl.data._tables.table import Table


def from_frame(frame: Any, origin: str) -> Table:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    return Table(frame.set_axis([str(name) for name in frame.columns], axis=1), origin, np.arange(len(frame)))
