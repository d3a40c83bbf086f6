"""From a table whose columns have their parts to a dataset."""

import shlex
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from offline_linrl._spaces import Actions, Reading, Spaces
from offline_linrl._spaces.cells import are_empty
from offline_linrl._spaces.encoders import Calendar
from offline_linrl._spaces.layout import Layout, Steps
from offline_linrl._spaces.notation import BLANKS, Notation
from offline_linrl._util import Array
from offline_linrl._util.checks import show
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._endings import close
from offline_linrl.data._tables.cases.starts import as_starts, starting_states
from offline_linrl.data._tables.cases.states import counts_of
from offline_linrl.data._tables.cells.column import Cells
from offline_linrl.data._tables.cells.moments import form_of
from offline_linrl.data._tables.episodes import transitions
from offline_linrl.data._tables.episodes.groups import notice_groups, read_groups
from offline_linrl.data._tables.episodes.order import Order, RowFlags, arrange, horizon_of, read_flags, terminations
from offline_linrl.data._tables.episodes.outcomes import counted_once, read_probabilities, review_outcome
from offline_linrl.data._tables.episodes.spending import notice_costs, read_outlays, spare_outlays
from offline_linrl.data._tables.episodes.suspects import find_leaks, notice_outliers
from offline_linrl.data._tables.episodes.timeline import read_timeline
from offline_linrl.data._tables.episodes.weights import read_weights
from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.roles.columns import Columns
from offline_linrl.data._tables.roles.request import Request
from offline_linrl.data._tables.table import Table, listed
from offline_linrl.data._tables.values.actions import DROP, Side, read_actions, sides_of
from offline_linrl.data._tables.values.observed import in_order, kinds_of, read_observed, reading_of, space_of


class Log:
    """A table's rows, read and put in episode order. It does not keep the cells."""

    def __init__(self, table: Table, columns: Columns, request: Request, notes: Notes) -> None:
        self.columns = columns
        self.request = request
        self.notes = notes
        outcome = Cells(table, columns.outcome, strict=None, blanks=BLANKS)
        outcomes = outcome.padded(outcome.numbers(), np.nan)
        taken = read_actions(table, columns, request, notes)
        flags = read_flags(table, columns.parts, notes)
        observed = read_observed(table, columns, request, notes)
        self.notations = {columns.outcome: outcome.notation_of_numbers} | taken.notations
        self.notations |= {name: column.notation for name, column in observed.items()}
        self.encoders = {name: column.encoder for name, column in observed.items() if column.encoder is not None}
        dates = [name for name, encoder in self.encoders.items() if isinstance(encoder, Calendar)]
        observations = {name: column.before for name, column in observed.items()}
        notice_outliers(table, {columns.outcome: outcomes} | observations, dates, notes)

        self.starts: dict[str, Array] | None = None
        self.transitions = transitions.are_transitions(table, columns.parts, observed, flags, request.horizon)
        if self.transitions:
            singly = Order.of_single_rows(len(outcomes))
            usable = np.isin(singly.rows, self._complete(table, outcome, outcomes, taken.present, singly).rows)
            order, first_rows, self.horizon = transitions.chain(
                table, columns.parts, observed, usable, flags, request.horizon, notes
            )
            if first_rows is not None:
                self.starts = {name: values[first_rows] for name, values in observations.items()}
            flags = flags._replace(truncated=~flags.terminated)
        else:
            form = request.like.layout.steps.form if request.like else None
            order = arrange(table, columns.parts, flags.ended, flags.starts, request.horizon, notes, form)
            if request.count_once:
                outcomes = counted_once(table, columns.outcome, outcomes, order)
            order = self._complete(table, outcome, outcomes, taken.present, order)
            self.horizon = horizon_of(table, order, request.horizon)
            review_outcome(columns, outcomes, order, notes)
        self.order, self.weights = self._weighted(table, order)
        self.steps = self._steps(table)

        terminated = self._terminations(flags)
        self.before, self.after, unknown = in_order(table, columns, observed, self.order.rows, self.order.ends)
        del observed, observations  # Those in the table's order take much memory.
        self.endings = close(self.order.ends, terminated, unknown, self.horizon)
        notes.add(*self.endings.notes)
        self._read_decisions(table, outcomes, taken.actions)
        self._read_episodes(table, taken.actions[0])

    def _read_decisions(self, table: Table, outcomes: Array, actions: list[Array]) -> None:
        """Take each row's reward, spend, action, mask and propensity, in episode order."""
        columns = self.columns
        rows = self.order.rows
        self.rewards = self._rewards(table, outcomes[rows])
        self.spends = None if columns.spend is None else read_outlays(table, columns.spend, columns, self.order)
        self.spare_columns = spare_outlays(table, columns, self.order)
        self.actions = [player_actions[rows] for player_actions in actions]
        self.sides = sides_of(table, self.actions, columns, self.request)
        self.masks = self._masks(table, rows, rows[self.endings.following])
        self.probabilities = read_probabilities(
            table, columns.parts.get("behavior_probability"), rows, self.notes, bool(columns.amounts)
        )

    def _read_episodes(self, table: Table, actions: Array) -> None:
        """Take each episode's group and date. The `actions` are in the table's order."""
        columns = self.columns
        self.groups = read_groups(table, columns.parts.get("group"), self.order.rows, self.order.ends)
        numeric = {name for name, values in self.before.items() if values.dtype != object} - set(self.encoders)
        self.timeline = None if self.transitions else read_timeline(table, columns, self.order, numeric, self.notes)
        if self.groups is None:
            notice_groups(table, columns, _levels(actions), self.notes)

    def _weighted(self, table: Table, order: Order) -> tuple[Order, Array | None]:
        """The order without the episodes of weight 0, and the sample weight of each of the others."""
        weights = read_weights(table, self.columns, order, self.transitions, self.notes)
        if weights is None:
            parts = {part: name for part, name in self.columns.parts.items() if part != "weight"}
            self.columns = self.columns._replace(parts=parts)
            return order, None
        kept = order.without(weights == 0)
        if dropped := order.ends.sum() - kept.ends.sum():
            self.notes.add(f"Episodes left out for a sample weight of 0: {dropped:,}.")
        return kept, weights[kept.rows[kept.ends]]

    def _rewards(self, table: Table, outcomes: Array) -> Array:
        columns = self.columns
        if columns.outcome_part == "cost":
            return 0.0 - outcomes
        if "cost" not in columns.parts:
            return outcomes
        name = columns.parts["cost"]
        self.notations[name] = Cells(table, name, strict=None).notation_of_numbers
        self.notes.add(f"The reward is {columns.outcome!r} less {name!r}.")
        return np.asarray(outcomes - read_outlays(table, name, columns, self.order))

    def _steps(self, table: Table) -> Steps:
        """What the user's own step column holds. Its notation is kept too."""
        name = self.columns.parts.get("step")
        steps = self.order.steps
        if name is None or self.columns.stages or self.transitions:
            return Steps()
        if steps.first is None and not steps.numbered:
            return Steps(form=form_of(table, name))
        self.notations.setdefault(name, Cells(table, name).notation_of_numbers)
        return steps

    def _terminations(self, flags: RowFlags) -> Array:
        """Whether each row terminates its episode, in episode order."""
        rows, ends = self.order.rows, self.order.ends
        rule = self.request.last_row or ("terminated" if self.request.count_once else None)
        terminated = ends if self.columns.stages else flags.terminated[rows]
        return terminations(self.columns, ends, terminated, flags.truncated[rows], rule, self.notes)

    def _complete(self, table: Table, outcome: Cells, outcomes: Array, acted: Array, order: Order) -> Order:
        """The order without the episodes that lack an action or an outcome."""
        lacking = np.isnan(outcomes)
        kept = order.without(lacking | ~acted) if lacking.any() or not acted.all() else order
        if lacking.any() and (self.request.missing != "drop" or not len(kept.rows)):
            remedy = DROP
            if not self.request.count_once and not order.ends.all():
                remedy += " If it is the outcome of a whole episode, set count_once=True (--count-once)."
            raise outcome.missing(remedy, lacking)
        if not len(kept.rows):
            raise table.error("a log needs a whole episode, but each lacks an action. Fill them in.")
        if dropped := order.ends.sum() - kept.ends.sum():
            self.notes.alarm(
                f"Episodes left out for an empty action or outcome: {dropped:,} of {order.ends.sum():,}. If how they "
                "went decided whether they were recorded, the rest are a biased sample."
            )
        return kept

    def _masks(self, table: Table, rows: Array, following: Array) -> dict[str, Array]:
        """The masks, as arguments of `from_arrays`. `following` is the row with each decision's next observation."""
        if self.columns.amounts:
            return {}
        sizes = [Actions(side.space).n for side in self.sides]
        if self.columns.stages:
            steps = rows % len(self.columns.stages)
            taken = Actions(self.sides[0].space).indices(self.actions[0])
            usual = np.zeros((len(self.columns.stages), sizes[0]), bool)
            usual[steps, taken] = True
            return {} if usual.all() else {"action_masks": usual[steps]}
        if all(side.masks is None for side in self.sides):
            return {}
        before, after = [], []
        for side, actions, size in zip(self.sides, self.actions, sizes, strict=True):
            masks = np.ones((len(table.rows), size), bool) if side.masks is None else side.masks
            self._check_allowed(table, side, masks[rows, Actions(side.space).indices(actions)], actions)
            last = np.ones((len(rows), size), bool) if side.next_masks is None else side.next_masks[rows]
            before.append(masks[rows])
            after.append(np.where((following != rows)[:, None], masks[following], last))
        return {"action_masks": np.hstack(before), "next_action_masks": np.hstack(after)}

    def _check_allowed(self, table: Table, side: Side, legal: Array, actions: Array) -> None:
        if side.allowed is None or legal.all():
            return
        example = (
            f"row {table.rows[self.order.rows[legal.argmin()]]} takes {show(actions[legal.argmin()])}, which "
            f"{listed(side.allowed.columns)} does not allow ({(~legal).sum():,} such rows)"
        )
        if "allowed" not in self.columns.guessed:
            raise table.error(f"a logged action must be allowed, but {example}. Correct one of them.")
        self.notes.alarm(f"The log does not keep to its own masks: {example}. A new policy will.")

    def _reading(self, steps: Array) -> Reading:
        """How the log was read, which is kept for new cases."""
        columns = self.columns
        filled = {
            name: int((are_empty(values) & (steps >= columns.known_from.get(name, 0))).sum())
            for name, values in self.before.items()
        }
        self.filled = {name: count for name, count in filled.items() if count}
        if self.filled:
            self.notes.assume(f"Empty cells were filled, and are flagged as inputs: {counts_of(self.filled)}.")
        self.notes.add(*(f"Column {name!r} is read as {encoder.account}." for name, encoder in self.encoders.items()))
        stages = {
            name: sorted(set(self.actions[0][steps == step].tolist()), key=str)
            for step, name in enumerate(columns.stages)
        }
        allowed = tuple(side.allowed for side in self.sides) if any(side.allowed for side in self.sides) else ()
        known = {name: step for name, step in columns.known_from.items() if name in self.before}
        roles = columns.roles(list(self.before)) | {"unused": columns.unused}
        return replace(
            reading_of(self.before, self.after, self.encoders),
            known_from=known,
            stages=stages,
            allowed=allowed,
            amounts=columns.amounts,
            notations={name: notation for name, notation in self.notations.items() if notation != Notation()},
            layout=Layout(roles, {}, self.steps),
        )

    def _suspects(self) -> list[str]:
        """The guessed observations that look like the action's cost or its outcome. Each gets a warning."""
        if "observations" not in self.columns.guessed or len(self.actions) > 1 or self.columns.player:
            return []
        propensities = None if self.columns.amounts else self.probabilities
        costs = notice_costs(self.before, _levels(self.actions[0]), self.columns, self.notes)
        others = {name: values for name, values in self.before.items() if name not in costs}
        leaks = find_leaks(others, _levels(self.actions[0]), self.rewards, propensities, self.order)
        if leaks:
            rest = ",".join(name for name in others if name not in leaks)
            flag = f" (--observations {shlex.quote(rest)})" if 0 < len(rest) < 300 else ""
            self.notes.alarm(
                f"{listed(leaks)} may be an outcome of the decision: it goes with the action, and gives "
                f"{self.columns.outcome!r} away. If it was not known beforehand, leave it out{flag}. If it was, "
                "confirm that by naming it among the observations. Until then no verdict is Better."
            )
        return costs + leaks

    def dataset(self) -> Dataset:
        steps = self.order.positions
        reading = self._reading(steps)
        suspects = self._suspects()
        plain = self._plain_dataset(reading, steps)
        task = Spaces(plain.observation_space, [side.space for side in self.sides], None, reading)
        starts = self._starting_states(task)
        header = replace(
            plain._header,
            spaces=task,
            horizon_declared=self.transitions or self.request.horizon is not None,
            metadata={"log": self._record(reading, suspects)},
            cost=self.columns.outcome_part == "cost",
            spend=self.columns.spend,
            transitions=self.transitions,
            starts=None if starts is None else as_starts(starts, task),
        )
        episodes = replace(
            plain._whole(),
            groups=self.groups,
            lost=self.endings.lost,
            dates=self.timeline.dates if self.timeline else None,
            weights=self.weights,
            spends=self.spends,
        )
        return Dataset(header, [episodes])

    def _plain_dataset(self, reading: Reading, steps: Array) -> Dataset:
        """A dataset of the columns that `from_arrays` takes, with the empty cells filled."""
        before = reading.complete_all(self.before, steps)
        after = reading.complete_all(self.after, steps + 1)
        actions = self.actions[0]
        action_space = self.sides[0].space
        if len(self.sides) > 1:
            actions = np.stack([player_actions.astype(object) for player_actions in self.actions], axis=1)
            action_space = spaces.Tuple([side.space for side in self.sides])
        return Dataset.from_arrays(
            observations=before,
            next_observations=after,
            actions=actions,
            rewards=self.rewards,
            terminations=self.endings.terminations,
            truncations=self.endings.truncations,
            horizon=self.horizon,
            observation_space=space_of(reading, before, after),
            action_space=action_space,
            behavior_probabilities=self.probabilities,
            **self.masks,  # type: ignore[arg-type]
        )

    def _starting_states(self, task: Spaces) -> Array | None:
        """For transitions: the states in which episodes start, as given or as the table shows them."""
        if not self.transitions:
            return None
        if self.request.start_states is not None:
            return starting_states(self.request.start_states, task, self.request.options)
        if self.starts is None:
            self.notes.add("The table does not show where episodes start. To judge a policy, give start_states=.")
            return None
        starts = task.read_batch(self.starts)[0]
        self.notes.add(f"Episodes are taken to start as the {len(starts):,} whose first rows the table shows.")
        return starts

    def _record(self, reading: Reading, suspects: list[str]) -> dict[str, Any]:
        """The account for people that becomes `metadata["log"]`."""
        columns = self.columns
        return {
            "columns": {part: names for part, names in reading.layout.roles.items() if part != "unused"},
            "guessed": columns.guessed,
            "categorical": [name for name in reading.categorical if name not in reading.encoders],
            "kinds": kinds_of(reading),
            "unused": columns.unused,
            "rows": len(self.rewards),
            "filled": self.filled,
            "first_step": self.steps.first,
            **({"date": self.timeline.record} if self.timeline else {}),
            **({"survival_flags": list(columns.survival_flags)} if columns.survival_flags else {}),
            **({"uncounted": [columns.uncounted]} if columns.uncounted else {}),
            "suspects": suspects,
            "notes": self.notes.every,
            "warnings": self.notes.warnings,
        }


def _levels(actions: Array) -> Array:
    """For checks that compare actions: the first amount as low, middle or high."""
    return actions if actions.ndim == 1 else np.digitize(actions[:, 0], np.quantile(actions[:, 0], [1 / 3, 2 / 3]))
