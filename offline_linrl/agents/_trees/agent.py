"""The agent that `simplify` makes."""

import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from offline_linrl._display import html
from offline_linrl._engine import tuning
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.spending.tariffs import Tariff
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError, checks, warn
from offline_linrl.agents._base import Agent, setting, smallest_ids
from offline_linrl.agents._budgets.plan import SpendingPlan
from offline_linrl.agents._notebook import spending_facts
from offline_linrl.agents._single import SingleAgent
from offline_linrl.data._dataset import Dataset
from offline_linrl.features._onehot import Constant
from offline_linrl.features._states import States
from offline_linrl.policies._rules import Rule
from offline_linrl.policies._trees import Node, advice, as_rules, asked_columns, leaves, question, tree_rule


@dataclass(kw_only=True, eq=False, repr=False)
class PolicyTree(SingleAgent):
    """A decision tree. Its `q_values` are those of the agent that it came from, averaged over a leaf's logged rows.

    Attributes
    ----------
    tree_ : dict
        As `export` writes it in JSON.
    """

    depth: int = setting(3, partial(checks.integer, low=0))

    _uses_dataset_features = False

    def learn(self, problem: Problem) -> Any:
        raise InputError("A tree is made from an agent, not fitted. Fit the agent, and call ol.simplify again.")

    def __str__(self) -> str:
        return as_rules(self.tree_)

    def set_params(self, **params: Any) -> Self:
        """As for every agent. But a tree is never fitted again, so its rules stay."""
        depth = self.depth
        super().set_params(**params)
        if self.depth != depth:
            warn(f"A tree keeps its rules. For one of depth {self.depth}, call ol.simplify with depth={self.depth}.")
        return self

    def __sklearn_clone__(self) -> Self:
        """It cannot be fitted, so a clone keeps the rules."""
        return copy.copy(self)

    def _html_body(self) -> str:
        rules = html.nested(self._outline(self.tree_))
        return rules + html.facts(spending_facts(self._spending)) if self._spending else rules

    def _outline(self, node: Node) -> list[Any]:
        """The rules below a node, as the items of `html.nested`."""
        if "action" in node:
            rows = sum(leaf["rows"] for leaf in leaves(self.tree_))
            shown = advice(node) if node["support"] >= tuning.FEW_SAMPLES else "too few rows to say"
            return [(f"→ {shown}", f"{node['rows'] / rows:.0%} of decisions")]
        return [
            (f"If {question(node, True)}", self._outline(node["yes"])),
            (f"Else, if {question(node, False)}", self._outline(node["no"])),
        ]

    def _plant(self, tree: Node, plan: SpendingPlan | None, source: Agent, dataset: Dataset) -> Self:
        """Take on a tree that was grown from the `source` agent's values on this dataset."""
        header = source._fitted()
        asked = asked_columns(tree)
        unread = [place for place, name in enumerate(header.spaces.codec.names) if name not in asked]
        features = Constant()._fit(header.spaces, {"unread": np.array(unread, np.intp)})
        self._adopt(header, features, smallest_ids([dataset], source._seen))
        self._unpack({"tree": tree}, {})
        if plan is not None:
            self._spending = plan._replace(tariff=Tariff.fixed(plan.tariff.means))
        return self

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        record, arrays = self._spending.packed(self.features_) if self._spending else ({}, {})
        return {"tree": self.tree_} | record, arrays

    def _unpack(self, learned: dict[str, Any], arrays: dict[str, Array]) -> None:
        spaces = self._header.spaces
        self.tree_ = learned["tree"]
        self._spending = SpendingPlan.restore(learned, arrays, self.features_)
        self._tree = tree_rule(self.tree_, spaces.clock, spaces)
        self._values = np.array([leaf["values"] for leaf in leaves(self.tree_)], np.float64)
        self._supports = np.array([leaf["support"] for leaf in leaves(self.tree_)], np.float64)

    def _rule(self, spaces: Spaces) -> Rule:
        return tree_rule(self.tree_, self._tree.clock, self._own_spaces())

    def _needs_step(self) -> bool:
        return not self._tree.stationary

    def _stationary(self) -> bool:
        return self._tree.stationary

    def _stage(self, step: int) -> int:
        return step

    def _draws(self) -> bool:
        return False

    def _probabilities(self, states: States, stage: int) -> Array:
        return self._tree.probabilities(states, stage)

    def _choices(self, states: States, stage: int) -> Array:
        return self._tree.choices(states, stage)

    def _q(self, states: States, stage: int) -> Array:
        return self._tree.values(self._values, states, stage)

    def _support(self, states: States, stage: int) -> Array:
        return np.asarray(self._supports[self._tree.leaves(states, stage)])
