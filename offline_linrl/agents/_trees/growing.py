"""Growing a tree on an agent's values.

A leaf of a grown tree has the indices of its logged "rows", and the options as "ranked" from the best to the worst.
"""

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._spaces import Amounts, Labels
from offline_linrl._spaces.encoders.calendar import is_time_alone
from offline_linrl._util import Array, InputError
from offline_linrl.agents._single import SingleAgent
from offline_linrl.data._episodes import Episodes
from offline_linrl.data._replay import at_each_row, replayed
from offline_linrl.features._states import States
from offline_linrl.policies._trees import Node
from offline_linrl.solvers._trees import BINS, WORTHWHILE, Categories, best_tree


class Grower:
    """Logged rows with an agent's scores of each option, on which trees are grown.

    Attributes
    ----------
    options : list
        What a leaf may advise: the actions, or a few of the amounts that the agent chooses.
    numbers, categories : dict
        The columns that a tree may ask about, the step among them.
    importance : (n,) array
        Each row's sample weight, discounted.
    taken : (n,) array
        The option that was logged in each row, or the nearest one.
    legal : (n, options) array or None
    values, scores : (n, options) arrays
        The agent's action values, and what a tree should keep high, times the row's importance.
    """

    def __init__(self, agent: SingleAgent, chunk: Episodes) -> None:
        self.agent = agent
        self.chunk = chunk
        self.spaces = agent._own_spaces()
        is_transitions = agent._header.transitions
        self.steps = np.zeros_like(chunk.steps()) if is_transitions else chunk.steps()
        self.importance = chunk.weights[chunk.episode()] / chunk.weights.mean() * agent.discount**self.steps
        self.numbers, self.categories = self._columns(chunk.states[chunk.origins()])
        self.legal = None if chunk.masks is None else chunk.masks[chunk.origins()]

        if self.spaces.amounts:
            self.amounts = _typical_amounts(replayed(agent._rule(self.spaces), chunk), self.spaces.amounts)
            self.options = [amounts[0] if len(amounts) == 1 else amounts for amounts in self.amounts.tolist()]
            self.taken = _nearest(chunk.actions, self.amounts)
        else:
            self.options = self.spaces.actions[0].labels
            self.taken = chunk.actions

        steady = chunk.n_steps if agent._stationary() or is_transitions else agent._steady()
        self.values, self.scores = at_each_row(chunk, self._values_and_scores, steady).swapaxes(0, 1)

    def _values_and_scores(self, states: States, rows: Array, step: int) -> Array:
        states = states.under(self.agent.features_)
        stage = self.agent._stage(step)
        options = states.at(np.tile(self.amounts, (len(states), 1, 1))) if self.spaces.amounts else states
        values = self.agent._q(options, stage)
        scores = self.agent._merits(states, options, stage)
        if states.masks is not None:  # Where its action is not allowed, a leaf falls back on the others.
            mean_of_legal = np.vecdot(scores, states.masks) / states.masks.sum(axis=1)
            scores = np.where(states.masks, scores, mean_of_legal[:, None])
        return np.stack([values, scores * self.importance[rows, None]], axis=1)

    def _columns(self, states: Array) -> tuple[dict[str, Array], dict[str, Categories]]:
        """The columns of numbers, and those of categories."""
        codec = self.spaces.codec
        labels_at = {leaf.columns.start: leaf.space.labels for leaf in codec.leaves if isinstance(leaf.space, Labels)}
        numbers, categories = {}, {}
        for place, (name, column) in enumerate(zip(codec.names, states.T, strict=True)):
            if place not in labels_at:
                numbers[name] = column.astype(np.float64)
            elif place not in codec.texts and self._is_worth_asking(name, len(labels_at[place])):
                categories[name] = Categories(column.astype(np.intp), list(labels_at[place]))
        for name, calendar in self.spaces.dates.items():
            if is_time_alone(calendar.form):  # It is no date that SQL could compare. Its hour is asked about.
                del numbers[name]
        numbers[self.spaces.clock.column] = self.steps + float(self.spaces.clock.first)
        return numbers, categories

    def _is_worth_asking(self, name: str, n_labels: int) -> bool:
        """Whether a tree may ask about a column of categories.

        Among many, some differ by chance and make a rule that no one can read. So such a column must matter to the
        agent, and must not be an id: its average category holds a worthwhile share of the rows.
        """
        if n_labels <= BINS:
            return True
        learned_shares = getattr(self.agent.features_, "columns_", None)
        matters = learned_shares is None or any(name in shares for shares in learned_shares.values())
        n_rows = self.chunk.n_steps
        return matters and n_rows / n_labels >= max(WORTHWHILE * n_rows, tuning.FEW_SAMPLES)

    def support(self, rows: Array) -> Array:
        """How often each option was logged in these rows."""
        return np.bincount(self.taken[rows], minlength=len(self.options))

    def grown(self, scores: Array, depth: int, least_support: int = tuning.FEW_SAMPLES) -> Node:
        """The best tree for these (n, options) scores. A log with stages gets one for each, under splits on the step.

        A leaf ranks the options that were logged in it `least_support` times, if any was, before the others.
        """
        if not (self.spaces.reading and self.spaces.reading.stages):
            return self._grown_on(np.arange(len(scores)), scores, depth, least_support)
        *earlier, tree = (
            self._grown_on(np.flatnonzero(self.steps == step), scores, depth, least_support)
            for step in range(len(self.spaces.reading.stages))
        )
        for step in reversed(range(len(earlier))):
            tree = {
                "column": self.spaces.clock.column,
                "at_most": step,
                "stage": True,
                "yes": earlier[step],
                "no": tree,
            }
        return tree

    def _grown_on(self, rows: Array, scores: Array, depth: int, least_support: int) -> Node:
        if not len(rows):
            raise InputError("A tree needs rows of every stage, but the dataset lacks one. Use the agent's own log.")
        numbers = {name: column[rows] for name, column in self.numbers.items()}
        categories = {name: column.take(rows) for name, column in self.categories.items()}
        times_best = np.bincount(scores[rows].argmax(axis=1), minlength=len(self.options))
        contenders = np.sort(np.argsort(-times_best, kind="stable")[:BINS])
        tree = best_tree(numbers, categories, scores[rows][:, contenders], depth, least_rows(len(rows)))
        for leaf in grown_leaves(tree):
            leaf["rows"] = rows[leaf["rows"]]
            leaf["ranked"] = self._ranked(leaf["rows"], scores, least_support)
        return tree

    def _ranked(self, rows: Array, scores: Array, least_support: int) -> Array:
        support = self.support(rows)
        is_rare = support < min(least_support, support.max())
        ranked = np.lexsort((-support, -scores[rows].sum(axis=0), is_rare))
        return ranked if self.legal is None else ranked[self.legal[rows][:, ranked].any(axis=0)]


def _typical_amounts(chosen: Array, box: Amounts) -> Array:
    """A few of the (n, k) amounts, evenly spaced by rank, and rounded to three digits."""
    ranks = np.linspace(0, len(chosen) - 1, BINS + 2)[1:-1].astype(int)
    typical = chosen[np.lexsort(chosen.T)[ranks]]
    rounded = np.vectorize(lambda amount: float(f"{amount:.3g}"))(typical)
    return np.unique(box.clip(rounded), axis=0)


def _nearest(logged: Array, options: Array) -> Array:
    """For each row of the (n, k) logged amounts, the index of the nearest option."""
    distances = np.abs((logged[:, None] - options) / (logged.std(axis=0) + 1e-30)).sum(axis=-1)
    return np.asarray(distances.argmin(axis=1))


def grown_leaves(node: Node) -> list[Node]:
    return [node] if "rows" in node else grown_leaves(node["yes"]) + grown_leaves(node["no"])


def rows_of(node: Node) -> Array:
    """The logged rows below a grown node, in ascending order."""
    return np.sort(np.concatenate([leaf["rows"] for leaf in grown_leaves(node)]))


def least_rows(rows: int) -> int:
    """The fewest rows that a leaf may have, in a tree that is grown on so many."""
    return min(max(tuning.ENOUGH_SAMPLES, rows // 500), max(1, rows // 8))
