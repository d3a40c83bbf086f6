"""The states in which episodes start, for a table of transitions."""

import os
from typing import Any

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError
from offline_linrl._util.arrays import scramble
from offline_linrl._util.checks import show
from offline_linrl.data._tables.cases.states import states_in
from offline_linrl.data._tables.sources.files import Options, is_frame, read_table

_MOST_STARTS = 4096
_MOST_START_CELLS = 2**17


def starting_states(given: Any, spaces: Spaces, options: Options) -> Array:
    """The (m, width) states in a table, or in a list of observations."""
    options = options._replace(sheet=None, case_columns=tuple(spaces.column_names))
    try:
        if is_frame(given) or isinstance(given, str | os.PathLike):
            states = states_in(read_table(given, options).written_like(spaces.reading), spaces, None).states
            spaces.codec.check(states)
            return states
        single = hasattr(given, "keys") or np.isscalar(given)
        return np.concatenate([spaces.read(observation)[0] for observation in ([given] if single else given)])
    except (TypeError, ValueError) as error:
        raise InputError(
            f"start_states must be a table or a list of observations like the log's, but is {show(given)}. {error}"
        ) from error


def as_starts(states: Array, spaces: Spaces) -> list[dict[str, Any]]:
    """A bounded sample of starting states, as a header holds it: one dict a state, with None for NaN."""
    most = max(1, min(_MOST_STARTS, _MOST_START_CELLS // spaces.codec.width))
    sample = states[np.argsort(scramble(np.arange(len(states))))[:most]]
    columns = {
        name: [None if cell != cell else cell for cell in values.tolist()]
        for name, values in spaces.columns(sample).items()
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
