"""A priced pass, or two that are mixed, as the arrays of an agent file. docs/files.md describes them."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from offline_linrl._engine.backups.choice import Stage
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.spending.tariffs import Tariff
from offline_linrl._util import Array, checks
from offline_linrl._util.arrays import prefixed, within
from offline_linrl.agents._adaptive import saving
from offline_linrl.agents._budgets.priced import Mixed, Priced, mixed, passes_in

_NAMES = "lower", "dearer"


def is_priced(stages: Sequence[Stage]) -> bool:
    return isinstance(stages[0].choice, Priced | Mixed)


def pack(stages: Sequence[Stage]) -> dict[str, Array]:
    choice = stages[0].choice
    arrays = {"dearer_share": np.array([choice.share])} if isinstance(choice, Mixed) else {}
    for name, own in zip(_NAMES, passes_in(stages), strict=False):
        arrays |= prefixed(name, saving.pack(own) | {"price": cast(Priced, own[0].choice).prices})
    return arrays


def unpack(arrays: dict[str, Array], tariff: Tariff, restore: Callable[[dict[str, Array]], Behavior]) -> list[Stage]:
    stored = (own for name in _NAMES if (own := within(name, arrays)))
    thrifty, *dearer = (saving.unpack(own, Priced(tariff, own["price"]), restore) for own in stored)
    if not dearer:
        return thrifty
    return mixed(thrifty, dearer[0], checks.real("The share", float(arrays["dearer_share"][0]), 0, 1))
