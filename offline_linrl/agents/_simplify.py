"""From an agent to a small tree that keeps as much of its value as it can."""

from typing import Any

import numpy as np

from offline_linrl._display import progress
from offline_linrl._engine import tuning
from offline_linrl._engine.sample import bounded
from offline_linrl._spaces import Labels
from offline_linrl._spaces.encoders.calendar import is_time_alone, written
from offline_linrl._spaces.spellings import MISSING, NOT_YET
from offline_linrl._util import Array, InputError, checks
from offline_linrl.agents._base import Agent
from offline_linrl.agents._single import SingleAgent
from offline_linrl.agents._tree import PolicyTree
from offline_linrl.data._episodes import Episodes
from offline_linrl.data._formats.registry import Data, as_dataset
from offline_linrl.data._joining import translated
from offline_linrl.data._replay import at_each_row, replayed
from offline_linrl.data._views import as_seen_by
from offline_linrl.features._states import States
from offline_linrl.policies._trees import Node
from offline_linrl.solvers._trees import best_tree


@progress.stage("Growing a tree", 0.1)
def simplify(agent: Any, dataset: Data, *, depth: int = 3) -> PolicyTree:
    """A decision tree over the log's own columns and the step, which is an agent like any other.

    Its splits are those that lose least of the agent's fitted values in the logged states, so it differs from the agent
    where that costs little. Print it to read it. Its value is its own: judge it on other episodes than these.

    Parameters
    ----------
    agent
        A fitted agent for one decision-maker. For `BehaviorCloning`, the tree sums up the logged policy.
    dataset
        Usually the episodes that the agent was fitted on.
    depth
        The most questions before a decision. A log with `stages` gets so many for each stage.

    Examples
    --------
    >>> import offline_linrl as ol
    >>> log = ol.read_log("datasets/inventory.csv")
    >>> tree = ol.simplify(ol.AdaptivePEVI().fit(log), log, depth=2)
    >>> tree.act({"stock": 0}, step=0)
    'order 5'
    """
    checks.integer("depth", depth, 0, tuning.TREE_DEPTH)
    if not isinstance(agent, SingleAgent) or isinstance(agent, PolicyTree) or agent._own_spaces().game:
        found = (
            "a game's, whose strategies must stay mixed"
            if isinstance(agent, Agent) and agent._own_spaces().game
            else checks.show(agent)
        )
        raise InputError(f"simplify needs a fitted agent for one decision-maker, but this is {found}.")
    spaces, data = agent._own_spaces(), as_dataset(dataset, like=agent._fitted())
    data = as_seen_by(spaces, data)
    chunk = bounded(data, min(tuning.TREE_ROWS, tuning.BEHAVIOR_CELLS // spaces.n_actions))._whole()
    if not data._header.spaces.same_task(spaces):
        if not spaces.can_read(data._header.spaces) or not spaces.action.is_like(data._header.spaces.action):
            raise InputError(
                f"The agent was made for {spaces}, but the dataset has {data._header.spaces}. Use its own."
            )
        chunk = translated(chunk, data._header.spaces, spaces)
    grower = _Grower(agent, chunk)
    stages = len(spaces.reading.stages) if spaces.reading else 0
    tree = grower.tree(grower.steps == stages - 1 if stages else grower.steps >= 0, depth)
    for step in reversed(range(stages - 1)):
        tree = {
            "column": grower.clock.column,
            "at_most": step,
            "yes": grower.tree(grower.steps == step, depth),
            "no": tree,
        }
    return PolicyTree(depth=depth, discount=agent.discount, seed=agent.seed)._plant(tree, agent, data)


class _Grower:
    """The options are the actions; or for amounts, some of those that the agent chooses."""

    def __init__(self, agent: SingleAgent, chunk: Episodes) -> None:
        self.agent, self.spaces, self.chunk = agent, agent._own_spaces(), chunk
        self.clock = self.spaces.clock
        self.steps, self.states = chunk.steps() * (not agent._header.transitions), chunk.states[chunk.origins()]
        self.legal = None if chunk.masks is None else chunk.masks[chunk.origins()]
        self.options, self.taken = self.spaces.actions[0].labels, chunk.actions
        if self.spaces.amounts:
            chosen = replayed(agent._rule(self.spaces), chunk)
            some = chosen[
                np.lexsort(chosen.T)[np.linspace(0, len(chosen) - 1, tuning.TREE_OPTIONS + 2)[1:-1].astype(int)]
            ]
            self.amounts = np.unique(self.spaces.amounts.clip(np.vectorize(lambda x: float(f"{x:.3g}"))(some)), axis=0)
            self.options = [own[0] if len(own) == 1 else own for own in self.amounts.tolist()]
            self.taken = (
                np.abs((chunk.actions[:, None] - self.amounts) / (chunk.actions.std(axis=0) + 1e-30))
                .sum(axis=-1)
                .argmin(axis=1)
            )
        self.values, self.scores = at_each_row(
            chunk, self._scored, chunk.n_steps if agent._stationary() or agent._header.transitions else agent._steady()
        ).swapaxes(0, 1)

    def _scored(self, states: States, rows: Array, step: int) -> Array:
        """Each option's value, and its merit to the agent."""
        states, stage = states.under(self.agent.features_), self.agent._stage(step)
        options = states.at(np.tile(self.amounts, (len(states), 1, 1))) if self.spaces.amounts else states
        q, scores = self.agent._q(options, stage), self.agent._merits(states, options, stage)
        if states.masks is not None:  # A leaf has other actions to fall back on.
            scores = np.where(
                states.masks, scores, (np.vecdot(scores, states.masks) / states.masks.sum(axis=1))[:, None]
            )
        return np.stack([q, scores * self.agent.discount ** self.steps[rows, None]], axis=1)

    def tree(self, chosen: Array, depth: int) -> Node:
        rows, codec = np.flatnonzero(chosen), self.spaces.codec
        if not len(rows):
            raise InputError("A tree needs rows of every stage, but the dataset lacks one. Use the agent's own log.")
        labelled = {
            codec.names[leaf.columns.start]: list(leaf.space.labels)
            for leaf in codec.leaves
            if isinstance(leaf.space, Labels)
        }
        names = codec.names
        columns = dict(zip(names, self.states[rows].T, strict=True))
        numbers = {name: own.astype(np.float64) for name, own in columns.items() if name not in labelled}
        for name, calendar in self.spaces.dates.items():
            if is_time_alone(calendar.form):  # It is no date that SQL could compare. Its hour is asked about.
                del numbers[name]
        numbers[self.clock.column] = self.steps[rows] + float(self.clock.first)
        categories = {
            name: (columns[name].astype(np.intp), labels)
            for name, labels in labelled.items()
            if len(labels) <= tuning.TREE_LABELS and names.index(name) not in codec.texts
        }
        best = np.bincount(self.scores[rows].argmax(axis=1), minlength=len(self.options))
        some = np.sort(np.argsort(-best, kind="stable")[: tuning.TREE_OPTIONS])
        least = min(max(tuning.KEEP_TO_LOG_ROWS, len(rows) // 500), max(1, len(rows) // 8))
        return self._written(best_tree(numbers, categories, self.scores[rows][:, some], depth, least), rows)

    def _written(self, node: Node, rows: Array) -> Node:
        """In the log's own terms: a flag is a question about a missing cell, and a filled cell goes with its fill."""
        if "rows" in node:
            return self._leaf(rows[node["rows"]])
        yes, no, name, reading = (
            self._written(node["yes"], rows),
            self._written(node["no"], rows),
            node["column"],
            self.spaces.reading,
        )
        if "action" in yes and all(yes.get(key) == no.get(key) for key in ("action", "otherwise")):
            return self._leaf(rows[_rows_of(node)])
        flagged = {flag: column for column, flag in reversed(reading.flags.items())} if reading else {}
        if name in flagged:
            return {"column": flagged[name], "missing": True, "yes": no, "no": yes}
        fill = (reading.fills | reading.made_fills).get(name) if reading else None
        dated = name in self.spaces.dates
        gaps = {"has_gaps": True} if reading and (name in reading.flags or fill == MISSING) else {}
        if "at_most" in node:
            limit = (
                _last_date(self.states[rows, self.spaces.codec.names.index(name)], node) if dated else node["at_most"]
            )
            test = {"at_most": written(np.array([limit]))[0] if dated else limit}
            filled = fill is not None and fill <= limit
        else:  # The shorter list is named. Any other category goes with the longer.
            labels = node["in"]
            if len(labels) > len(node["out"]):
                labels, yes, no = node["out"], no, yes
            test, filled = {"in": [own for own in labels if own not in (MISSING, NOT_YET)]}, fill in labels
            if not test["in"]:
                return {"column": name, "missing": True, "yes": yes, "no": no}
        empty = {} if fill is None else {"if_missing": "yes" if filled else "no", **gaps}
        return {"column": name, **test, **empty, "yes": yes, "no": no}

    def _leaf(self, rows: Array) -> Node:
        """The best action among those with a few rows here, if any has."""
        support, legal = (
            np.bincount(self.taken[rows], minlength=len(self.options)),
            None if self.legal is None else self.legal[rows],
        )
        ranked = np.lexsort((-support, -self.scores[rows].sum(axis=0), support < min(tuning.SHOWN_ROWS, support.max())))
        if legal is not None:
            ranked = ranked[legal[:, ranked].any(axis=0)]
        staged = bool(self.spaces.reading and self.spaces.reading.stages)
        others = ranked[:0] if legal is None or staged else ranked[1:]
        options = [np.asarray(self.options[index]).tolist() for index in (ranked[0], *others)]
        values = self.values[rows].mean(axis=0)
        shown = {
            "rows": len(rows),
            "support": int(support[ranked[0]]),
            "values": (values[ranked[:1]] if self.spaces.amounts else values).tolist(),
        }
        return {"action": options[0], **({"otherwise": options[1:]} if options[1:] else {}), **shown}


def _last_date(days: Array, node: Node) -> float:
    """The latest logged one that a question lets pass, which reads better than a round number of days."""
    return float(days[days <= node["at_most"]].max())


def _rows_of(node: Node) -> Array:
    return node["rows"] if "rows" in node else np.concatenate([_rows_of(node["yes"]), _rows_of(node["no"])])
