"""The pass of `AdaptivePEVI`, whichever learner made it."""

from collections.abc import Sequence
from functools import partial
from typing import Any, cast

from offline_linrl._engine.backups.choice import LOWER, Stage
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.arrays import within
from offline_linrl.agents._adaptive.saving import exact, priced
from offline_linrl.agents._budgets.plan import SpendingPlan
from offline_linrl.agents._learners import amounts
from offline_linrl.agents._learners.tilted import AnchoredQ, stages_of
from offline_linrl.agents._learners.values import LOGGED, CautiousQ, FollowLog, SoftGreedy
from offline_linrl.agents._legacy.amounts import restore_search
from offline_linrl.agents._legacy.behavior import restore_behavior
from offline_linrl.agents._saving import SIDES, pack_sides
from offline_linrl.features import FeatureMap
from offline_linrl.features._landmarks import Landmarks


def format_version(stages: Sequence[Stage]) -> int:
    """The lowest that can hold a pass with no price on spending."""
    choice = stages[0].choice
    if isinstance(choice, amounts.Supported):
        return choice.logged.format_version
    q = stages[0].action_values
    if not isinstance(q, CautiousQ) or q.caution.trust:
        return 3
    return q.overlap.behavior.format_version if q.overlap.behavior else 1


def pack(stages: Sequence[Stage]) -> dict[str, Array]:
    if isinstance(stages[0].action_values, AnchoredQ):
        return stages[0].action_values.arrays()
    if isinstance(stages[0].choice, amounts.Supported):
        return amounts.pack(stages)
    if priced.is_priced(stages):
        return priced.pack(stages)
    return pack_sides([exact.pack(stages)])


def unpack(
    learned: dict[str, Any],
    arrays: dict[str, Array],
    *,
    spaces: Spaces,
    features: FeatureMap,
    horizon: int,
    spending: SpendingPlan | None,
) -> list[Stage]:
    """The arrays' names tell which learner made them."""
    restore = partial(restore_behavior, spaces=spaces)
    if spending and "lower_price" in arrays:
        return priced.unpack(arrays, spending.tariff, restore)
    if "advantages" in arrays:
        timed = bool(cast(Landmarks, features).inputs.horizon)
        return stages_of(AnchoredQ.restore(arrays, spaces), horizon, timed)
    if "search" in arrays:
        return amounts.unpack(arrays, restore_search(arrays, spaces))
    choice = FollowLog() if learned["candidate"] == LOGGED else SoftGreedy()
    return exact.unpack(within(SIDES[LOWER], arrays), choice, restore)
