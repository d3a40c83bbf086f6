"""What collecting showed of a game, beyond its rows. A dataset keeps it as `metadata["game"]`."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from offline_linrl._util import InputError
from offline_linrl.data._header import Header


class GameFacts(NamedTuple):
    reward_sum: float | None = None  # Both players' rewards over a finished game, if any was finished.
    on_schedule: bool = True  # The sum at each step was the same in all games.
    unpaid: bool = False  # Some games were cut at the horizon before the sum was paid.
    hidden_information: bool | None = None  # As the game's author or library says; None if neither does.

    @classmethod
    def of(cls, header: Header) -> "GameFacts":
        record = header.metadata.get("game", {})
        return cls(**{name: record[name] for name in cls._fields if name in record})

    def check_discount(self, discount: float) -> None:
        if discount < 1 and not self.on_schedule:
            raise InputError(
                f"With discount={discount:g}, the players' discounted rewards must sum to a constant too, but this "
                "game pays its sum at different steps. Use discount=1; or let the rewards of each step sum to 0, as "
                "with +1 and −1 in place of 1 and 0."
            )

    def check_side(self, name: Any, minimises: bool) -> None:
        """Only the maximiser's rewards are stored. The other's follow from them only if every game was paid."""
        if minimises and self.unpaid:
            raise InputError(
                f"A verdict for {name!r} needs a constant sum, but some games were cut at the horizon before their sum "
                f"was paid. Collect with a longer horizon, or with maximizer={name!r}."
            )


def joined_facts(headers: Sequence[Header]) -> dict[str, Any]:
    """The `GameFacts` of joined logs. What was found in any one holds for the whole."""
    games = [GameFacts.of(header) for header in headers]
    sums = [game.reward_sum for game in games if game.reward_sum is not None]
    rounding = 1e-6 * max(header.horizon * max(map(abs, header.reward_range)) for header in headers)
    constant = not sums or math.isclose(min(sums), max(sums), abs_tol=rounding)
    if not constant and len({header.horizon for header in headers if header.horizon_declared}) < 2:
        raise InputError(
            f"The players' rewards must sum to a constant over a game, but they sum to {min(sums):g} in one of these "
            f"datasets and to {max(sums):g} in another. Join only logs of one constant-sum game."
        )
    declared = [game.hidden_information for game in games]
    hidden_information: bool | None = any(declared)
    if not hidden_information and None in declared:
        hidden_information = None
    return GameFacts(
        reward_sum=sums[0] if sums and constant else None,
        on_schedule=all(game.on_schedule for game in games),
        unpaid=any(game.unpaid for game in games),
        hidden_information=hidden_information,
    )._asdict()
