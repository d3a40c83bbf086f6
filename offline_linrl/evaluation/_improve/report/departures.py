"""Where a policy departs from the log, and which columns it goes by."""

from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine import limits, tuning
from offline_linrl._engine.rows.sample import bounded
from offline_linrl._util import Array
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._replay import replayed
from offline_linrl.evaluation._coverage import LISTED
from offline_linrl.features._states import States
from offline_linrl.policies._binding import bind
from offline_linrl.policies._players import MarginalRule

_SHUFFLED_COLUMNS = 300  # The most whose importance is measured. Each costs a run of the policy.


class Switch(NamedTuple):
    """From one logged action to another, in this share of all decisions."""

    logged: Any
    new: Any
    share: float


class Departures:
    """A policy's decisions beside the logged ones, on a sample of the dataset. In a game, those of one `side`.

    Attributes
    ----------
    logged, chosen
        For each decision: the logged action's index and the policy's probabilities; or both sets of amounts.
    weights
        Their sample weights, with a mean of 1.
    """

    def __init__(self, policy: Any, dataset: Dataset, side: int = 0) -> None:
        self.spaces = spaces = dataset._header.spaces
        self.chunk = chunk = bounded(
            dataset, min(limits.SAMPLE_ROWS, limits.SAMPLE_VALUES // spaces.n_actions)
        )._whole()
        rule = bind(policy, spaces)
        self.rule = MarginalRule(rule, side) if spaces.game else rule
        logged = spaces.split(chunk.actions)[side]
        self.rows = np.flatnonzero(logged >= 0) if spaces.game else np.arange(chunk.n_steps)
        self.labels = spaces.actions[side].labels
        self.logged = logged[self.rows]
        self.chosen = replayed(self.rule, chunk)[self.rows]
        weights = chunk.weights[chunk.episode()[self.rows]]
        self.weights = weights / weights.mean()

    def action_shares(self) -> tuple[Array, Array]:
        """Each action's share of the decisions: in the log, and under the policy."""
        n_decisions = len(self.logged)
        logged = np.bincount(self.logged, self.weights, len(self.labels))
        return logged / n_decisions, self.weights @ self.chosen / n_decisions

    def changed_share(self) -> float:
        """The share of the decisions in which the policy would not take the logged action."""
        return float(1 - np.average(self.chosen[np.arange(len(self.logged)), self.logged], weights=self.weights))

    def switches(self) -> list[Switch]:
        """The commonest changes from one action to another. Those that rest on few rows are left out."""
        n_actions = len(self.labels)
        counts = np.zeros((n_actions, n_actions))
        np.add.at(counts, self.logged, self.weights[:, None] * self.chosen)
        counts[:, np.bincount(self.logged, minlength=n_actions) < tuning.FEW_SAMPLES] = 0
        np.fill_diagonal(counts, 0)
        commonest = np.unravel_index(np.argsort(-counts, axis=None, kind="stable")[:LISTED], counts.shape)
        return [
            Switch(self.labels[logged], self.labels[new], counts[logged, new] / len(self.logged))
            for logged, new in zip(*commonest, strict=True)
            if counts[logged, new] >= tuning.FEW_SAMPLES
        ]

    def importances(self) -> dict[str, float]:
        """Each column's permutation importance, the largest first.

        That is the share of the decisions that change if it is shuffled, or for amounts their mean change over the
        logged ones' standard deviation.
        """
        spaces, chunk = self.spaces, self.chunk
        steps = np.zeros(len(self.rows), int) if self.rule.stationary else chunk.steps()[self.rows]
        tried_steps = np.unique(np.quantile(steps, (np.arange(LISTED) + 0.5) / LISTED, method="lower"))
        unit = spaces.action.unit_of_change(self.logged)
        rng = np.random.default_rng(0)
        importances = {name: 0.0 for name in spaces.column_names[:_SHUFFLED_COLUMNS] if name != spaces.players.turns}
        for step in tried_steps.tolist():
            places = rng.permutation(chunk.origins()[self.rows[steps == step]])[: limits.PROBES // len(tried_steps)]
            states = chunk.states[places]
            masks = None if chunk.masks is None else chunk.masks[places]
            before = self.rule.decide(States(states, masks), step)
            for name in importances:
                after = self.rule.decide(States(self._shuffled(states, name), masks), step)
                change = float((np.abs(after - before) / unit).sum(axis=1).mean())
                importances[name] += change / len(tried_steps)
        return {name: importances[name] for name in sorted(importances, key=lambda name: -importances[name])}

    def _shuffled(self, states: Array, name: str) -> Array:
        """The states, with one of the log's columns moved on by a row, and with it all that was made of it."""
        reading = self.spaces.reading
        names = [name]
        if reading:
            names += [reading.flags.get(name, name), *reading.made.get(name, ())]
        columns = [self.spaces.codec.names.index(name) for name in names]
        shuffled = states.copy()
        shuffled[:, columns] = np.roll(states[:, columns], 1, axis=0)
        return shuffled
