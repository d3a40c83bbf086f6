"""Growing a tree on an agent's values, and writing it in the log's own terms."""

from typing import Any

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._spaces import Labels
from offline_linrl._spaces.encoders.calendar import is_time_alone, written
from offline_linrl._spaces.spellings import MISSING, NOT_YET
from offline_linrl._util import Array, InputError
from offline_linrl.agents._budgets.trees import rows_of
from offline_linrl.agents._single import SingleAgent
from offline_linrl.data._episodes import Episodes
from offline_linrl.data._replay import at_each_row, replayed
from offline_linrl.features._states import States
from offline_linrl.policies._trees import Node
from offline_linrl.solvers._trees import best_tree


class Grower:
    """The options are the actions; or for amounts, some of those that the agent chooses."""

    def __init__(self, agent: SingleAgent, chunk: Episodes) -> None:
        self.agent, self.spaces, self.chunk = agent, agent._own_spaces(), chunk
        self.clock = self.spaces.clock
        self.steps, self.states = chunk.steps() * (not agent._header.transitions), chunk.states[chunk.origins()]
        self.importance = chunk.weights[chunk.episode()] / chunk.weights.mean() * agent.discount**self.steps
        self.numbers, self.categories = self._columns()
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
        return np.stack([q, scores * self.importance[rows, None]], axis=1)

    def _columns(self) -> tuple[dict[str, Array], dict[str, tuple[Array, list[Any]]]]:
        """Those of numbers; and those of categories, as their codes and labels."""
        codec = self.spaces.codec
        labelled = {
            codec.names[leaf.columns.start]: list(leaf.space.labels)
            for leaf in codec.leaves
            if isinstance(leaf.space, Labels)
        }
        names = codec.names
        columns = dict(zip(names, self.states.T, strict=True))
        numbers = {name: own.astype(np.float64) for name, own in columns.items() if name not in labelled}
        for name, calendar in self.spaces.dates.items():
            if is_time_alone(calendar.form):  # It is no date that SQL could compare. Its hour is asked about.
                del numbers[name]
        numbers[self.clock.column] = self.steps + float(self.clock.first)
        categories = {
            name: (columns[name].astype(np.intp), labels)
            for name, labels in labelled.items()
            if len(labels) <= tuning.TREE_LABELS and names.index(name) not in codec.texts
        }
        return numbers, categories

    def grown(self, scores: Array, depth: int, least_support: int = tuning.SHOWN_ROWS) -> Node:
        """For the rows' scores of each option. A leaf has its "rows", and the options as "ranked": those
        with the `least_support` of rows in it, if any has, go before the others."""
        stages = len(self.spaces.reading.stages) if self.spaces.reading else 0
        tree = self._grown(self.steps == stages - 1 if stages else self.steps >= 0, scores, depth, least_support)
        for step in reversed(range(stages - 1)):
            earlier = self._grown(self.steps == step, scores, depth, least_support)
            tree = {"column": self.clock.column, "at_most": step, "stage": True, "yes": earlier, "no": tree}
        return tree

    def _grown(self, chosen: Array, scores: Array, depth: int, least_support: int) -> Node:
        rows = np.flatnonzero(chosen)
        if not len(rows):
            raise InputError("A tree needs rows of every stage, but the dataset lacks one. Use the agent's own log.")
        numbers = {name: values[rows] for name, values in self.numbers.items()}
        categories = {name: (codes[rows], labels) for name, (codes, labels) in self.categories.items()}
        best = np.bincount(scores[rows].argmax(axis=1), minlength=len(self.options))
        some = np.sort(np.argsort(-best, kind="stable")[: tuning.TREE_OPTIONS])

        def with_rankings(node: Node) -> Node:
            if "rows" not in node:
                return node | {branch: with_rankings(node[branch]) for branch in ("yes", "no")}
            return {"rows": rows[node["rows"]], "ranked": self._ranked(rows[node["rows"]], scores, least_support)}

        return with_rankings(best_tree(numbers, categories, scores[rows][:, some], depth, least_rows(len(rows))))

    def _ranked(self, rows: Array, scores: Array, least_support: int) -> Array:
        support = np.bincount(self.taken[rows], minlength=len(self.options))
        ranked = np.lexsort((-support, -scores[rows].sum(axis=0), support < min(least_support, support.max())))
        return ranked if self.legal is None else ranked[self.legal[rows][:, ranked].any(axis=0)]

    def written(self, node: Node) -> Node:
        """In the log's own terms: a flag is a question about a missing cell, and a filled cell goes with its fill."""
        if "rows" in node:
            return self._leaf(node["rows"], node["ranked"])
        yes, no, name, reading = (
            self.written(node["yes"]),
            self.written(node["no"]),
            node["column"],
            self.spaces.reading,
        )
        if "stage" in node:
            return {"column": name, "at_most": node["at_most"], "yes": yes, "no": no}
        if "action" in yes and all(yes.get(key) == no.get(key) for key in ("action", "otherwise")):
            return self._leaf(rows_of(node), _first_leaf(node)["ranked"])
        flagged = {flag: column for column, flag in reversed(reading.flags.items())} if reading else {}
        if name in flagged:
            return {"column": flagged[name], "missing": True, "yes": no, "no": yes}
        fill = (reading.fills | reading.made_fills).get(name) if reading else None
        dated = name in self.spaces.dates
        gaps = {"has_gaps": True} if reading and (name in reading.flags or fill == MISSING) else {}
        if "at_most" in node:
            limit = _last_date(self.numbers[name], node) if dated else node["at_most"]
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

    def _leaf(self, rows: Array, ranked: Array) -> Node:
        support = np.bincount(self.taken[rows], minlength=len(self.options))
        staged = bool(self.spaces.reading and self.spaces.reading.stages)
        others = ranked[:0] if self.legal is None or staged else ranked[1:]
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


def _first_leaf(node: Node) -> Node:
    return node if "rows" in node else _first_leaf(node["yes"])


def least_rows(rows: int) -> int:
    """Of a leaf, in a tree that is grown on so many."""
    return min(max(tuning.KEEP_TO_LOG_ROWS, rows // 500), max(1, rows // 8))
