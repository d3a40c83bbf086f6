"""Where a policy departs from the log, and which columns it goes by."""

from typing import Any

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.rows.sample import bounded
from offline_linrl._util import Array
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._replay import replayed
from offline_linrl.features._states import States
from offline_linrl.policies._binding import bind
from offline_linrl.policies._players import MarginalRule

_ROWS, _SHUFFLED_ROWS, _SHUFFLED_STEPS, _SHUFFLED_COLUMNS = 20_000, 1200, 3, 300


class Departures:
    """On a sample of the dataset. In a game, the decisions are those of one `side`.

    Attributes
    ----------
    logged, chosen
        For each decision: the logged action's index and the policy's probabilities; or both sets of amounts.
    weights
        Their sample weights, with a mean of 1.
    """

    def __init__(self, policy: Any, dataset: Dataset, side: int = 0) -> None:
        self.spaces = spaces = dataset._header.spaces
        self.chunk = chunk = bounded(dataset, min(_ROWS, tuning.BEHAVIOR_CELLS // spaces.n_actions))._whole()
        rule = bind(policy, spaces)
        self.rule: Any = MarginalRule(rule, side) if spaces.game else rule
        logged = spaces.split(chunk.actions)[side]
        self.rows = np.flatnonzero(logged >= 0) if spaces.game else np.arange(chunk.n_steps)
        weights = chunk.weights[chunk.episode()[self.rows]]
        self.weights = weights / weights.mean()
        self.labels, self.logged, self.chosen = (
            spaces.actions[side].labels,
            logged[self.rows],
            replayed(self.rule, chunk)[self.rows],
        )

    def shares(self) -> Array:
        """Of each action: (2, A), in the log and under the policy."""
        totals = np.bincount(self.logged, self.weights, len(self.labels)), self.weights @ self.chosen
        return np.array(totals) / len(self.logged)

    def changed(self) -> float:
        """The share of the decisions."""
        return float(1 - np.average(self.chosen[np.arange(len(self.logged)), self.logged], weights=self.weights))

    def switches(self, most: int) -> list[tuple[Any, Any, float]]:
        """The commonest changes from one action to another, with their share of all decisions. Rare ones are left
        out."""
        counts = np.zeros((len(self.labels),) * 2)
        np.add.at(counts, self.logged, self.weights[:, None] * self.chosen)
        counts[:, np.bincount(self.logged, minlength=len(counts)) < tuning.SHOWN_ROWS] = 0
        np.fill_diagonal(counts, 0)
        pairs = zip(*np.unravel_index(np.argsort(-counts, axis=None, kind="stable")[:most], counts.shape), strict=True)
        return [
            (self.labels[i], self.labels[j], counts[i, j] / len(self.logged))
            for i, j in pairs
            if counts[i, j] >= tuning.SHOWN_ROWS
        ]

    def reliance(self) -> dict[str, float]:
        """For each column: the share of the decisions that change if it is shuffled, or for amounts their mean change
        over the logged ones' standard deviation. The largest come first."""
        spaces, chunk, rng = self.spaces, self.chunk, np.random.default_rng(0)
        steps, names = chunk.steps()[self.rows] * (not self.rule.stationary), spaces.codec.names
        some = np.unique(np.quantile(steps, (np.arange(_SHUFFLED_STEPS) + 0.5) / _SHUFFLED_STEPS, method="lower"))
        decide, flags = self.rule.decide, spaces.reading.flags if spaces.reading else {}
        made = spaces.reading.made if spaces.reading else {}
        scale = spaces.action.unit_of_change(self.logged)
        found = {name: 0.0 for name in spaces.column_names[:_SHUFFLED_COLUMNS] if name != spaces.players.turns}
        for step in some.tolist():
            places = rng.permutation(chunk.origins()[self.rows[steps == step]])[: _SHUFFLED_ROWS // len(some)]
            states, masks = chunk.states[places], None if chunk.masks is None else chunk.masks[places]
            before = decide(States(states, masks), step)
            for name in found:
                together = name, flags.get(name, name), *made.get(name, ())
                columns, shuffled = [names.index(own) for own in together], states.copy()
                shuffled[:, columns] = np.roll(states[:, columns], 1, axis=0)
                found[name] += float(
                    (np.abs(decide(States(shuffled, masks), step) - before) / scale).sum(axis=1).mean()
                ) / len(some)
        return dict(sorted(found.items(), key=lambda item: -item[1]))
