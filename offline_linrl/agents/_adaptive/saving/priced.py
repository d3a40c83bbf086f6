"""A priced pass, or two that are mixed."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from offline_linrl._engine.backups.choice import Stage
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.spending.tariffs import Tariff
from offline_linrl._util import Array, checks
from offline_linrl._util.arrays import prefixed, within
from offline_linrl.agents._adaptive.saving import exact
from offline_linrl.agents._budgets.priced import Mixed, Priced, mixed, passes_in

_NAMES = "lower", "dearer"  # Of the thrifty pass, and of the one that is mixed into it.


def is_priced(stages: Sequence[Stage]) -> bool:
    return isinstance(stages[0].choice, Priced | Mixed)


def pack(stages: Sequence[Stage]) -> dict[str, Array]:
    choice = stages[0].choice
    arrays = {"dearer_share": np.array([choice.share])} if isinstance(choice, Mixed) else {}
    for name, priced in zip(_NAMES, passes_in(stages), strict=False):
        prices = cast(Priced, priced[0].choice).prices
        arrays |= prefixed(name, exact.pack(priced) | {"price": prices})
    return arrays


def unpack(arrays: dict[str, Array], tariff: Tariff, restore: Callable[[dict[str, Array]], Behavior]) -> list[Stage]:
    stored = [within(name, arrays) for name in _NAMES]
    thrifty, *dearer = (exact.unpack(part, Priced(tariff, part["price"]), restore) for part in stored if part)
    if not dearer:
        return thrifty
    share = checks.real("The share", float(arrays["dearer_share"][0]), 0, 1)
    return mixed(thrifty, dearer[0], share)
