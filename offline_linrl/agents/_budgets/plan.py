"""What an agent knows of its own spending."""

from typing import Any, NamedTuple

from offline_linrl._engine.spending.tariffs import Tariff
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError
from offline_linrl._util.arrays import prefixed, within
from offline_linrl.features import FeatureMap


class SpendingPlan(NamedTuple):
    """A budget, and how a fitted policy keeps it.

    Attributes
    ----------
    spend
        The forecast of an episode's mean spend.
    decisions
        The mean length of a logged episode.
    price
        In rewards for a unit of spend. It is 0 if the budget does not bind.
    """

    tariff: Tariff
    budget: float | None
    spend: float
    price: float
    decisions: float

    @property
    def facts(self) -> dict[str, Any]:
        return {"budget": self.budget, "spend": self.spend, "price": self.price, "decisions": self.decisions}

    def packed(self, features: FeatureMap) -> tuple[dict[str, Any], dict[str, Array]]:
        """The entries of an agent file's record, and the arrays."""
        tariff_features, arrays = self.tariff.packed(features)
        record = {"spending": self.facts}
        if tariff_features:
            record["spend_features"] = tariff_features
        return record, prefixed("spend", arrays)

    @classmethod
    def restore(cls, learned: dict[str, Any], arrays: dict[str, Array], features: FeatureMap) -> "SpendingPlan | None":
        if "spending" not in learned:
            return None
        tariff = Tariff.restore(learned.get("spend_features"), within("spend", arrays), features)
        return cls(tariff, **learned["spending"])


def check_spendable(spaces: Spaces) -> None:
    if spaces.game:
        raise InputError("budget and spend are for one agent, but this is a game. Leave them out.")
    spaces.action.require_list("A budget needs a list of actions", "Group the amounts into a few actions.")
