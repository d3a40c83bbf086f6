"""From a table whose columns have their parts to a dataset."""

import shlex
from dataclasses import replace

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
from offline_linrl.data._tables.episodes.order import Order, arrange, horizon_of, read_flags, terminations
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
        self.columns, self.request, self.notes = columns, request, notes
        parts = columns.parts
        outcome = Cells(table, columns.outcome, strict=None, blanks=BLANKS)
        outcomes = outcome.padded(outcome.numbers(), np.nan)
        taken = read_actions(table, columns, request, notes)
        stops, cuts, starts = read_flags(table, parts, notes)
        observed = read_observed(table, columns, request, notes)
        self.notations = {columns.outcome: outcome.notation_of_numbers} | taken.notations
        self.notations |= {name: own.notation for name, own in observed.items()}
        self.encoders = {name: own.encoder for name, own in observed.items() if own.encoder is not None}
        dates = [name for name, own in self.encoders.items() if isinstance(own, Calendar)]
        notice_outliers(
            table, {columns.outcome: outcomes} | {name: own.before for name, own in observed.items()}, dates, notes
        )

        self.starts: dict[str, Array] | None = None
        self.transitions = transitions.are_transitions(table, parts, observed, stops | cuts, starts, request.horizon)
        if self.transitions:
            singly = Order(np.arange(len(outcomes)), np.ones(len(outcomes), bool))
            usable = np.isin(singly.rows, self._complete(table, outcome, outcomes, taken.present, singly).rows)
            order, first_rows, self.horizon = transitions.chain(
                table, parts, observed, usable, (stops | cuts, starts), request.horizon, notes
            )
            if first_rows is not None:
                self.starts = {name: own.before[first_rows] for name, own in observed.items()}
            cuts = ~stops
        else:
            form = request.like.layout.steps.form if request.like else None
            order = arrange(table, parts, stops | cuts, starts, request.horizon, notes, form)
            outcomes = counted_once(table, columns.outcome, outcomes, order) if request.count_once else outcomes
            order = self._complete(table, outcome, outcomes, taken.present, order)
            self.horizon = horizon_of(table, order, request.horizon)
            review_outcome(columns, outcomes, order, notes)
        self.order, self.weights = self._weighted(table, order)
        order, rows = self.order, self.order.rows
        self.steps = self._steps(table)

        stops = self._terminations(stops, cuts)
        self.before, self.after, unknown = in_order(table, columns, observed, rows, order.ends)
        del observed
        self.endings = close(order.ends, stops, unknown, self.horizon)
        notes.add(*self.endings.notes)

        self.rewards = self._rewards(table, outcomes[rows])
        self.spends = None if columns.spend is None else read_outlays(table, columns.spend, columns, order)
        self.spare_columns = spare_outlays(table, columns, order)
        self.actions = [own[rows] for own in taken.actions]
        self.sides = sides_of(table, self.actions, columns, request)
        self.masks = self._masks(table, rows, rows[self.endings.following])
        self.probabilities = read_probabilities(
            table, parts.get("behavior_probability"), rows, notes, bool(columns.amounts)
        )
        self.groups = read_groups(table, parts.get("group"), rows, order.ends)
        numeric = {name for name, values in self.before.items() if values.dtype != object} - set(self.encoders)
        self.timeline = None if self.transitions else read_timeline(table, columns, order, numeric, notes)
        if self.groups is None:
            notice_groups(table, columns, _levels(taken.actions[0]), notes)

    def _weighted(self, table: Table, order: Order) -> tuple[Order, Array | None]:
        """Without the episodes of weight 0; and the weight of each of the others."""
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
        name, steps = self.columns.parts.get("step"), self.order.steps
        if name is None or self.columns.stages or self.transitions:
            return Steps()
        if steps.first is None and not steps.numbered:
            return Steps(form=form_of(table, name))
        self.notations.setdefault(name, Cells(table, name).notation_of_numbers)
        return steps

    def _terminations(self, stops: Array, cuts: Array) -> Array:
        """In episode order, from the flags in the table's."""
        rows, ends = self.order.rows, self.order.ends
        rule = self.request.last_row or ("terminated" if self.request.count_once else None)
        return terminations(
            self.columns, ends, ends if self.columns.stages else stops[rows], cuts[rows], rule, self.notes
        )

    def _complete(self, table: Table, outcome: Cells, outcomes: Array, acted: Array, order: Order) -> Order:
        """Without the episodes that lack an action or an outcome."""
        lacking = np.isnan(outcomes)
        kept = order.without(lacking | ~acted) if lacking.any() or not acted.all() else order
        if lacking.any() and (self.request.missing != "drop" or not len(kept.rows)):
            once = " If it is the outcome of a whole episode, set count_once=True (--count-once)."
            raise outcome.missing(DROP + once * (not self.request.count_once and not order.ends.all()), lacking)
        if not len(kept.rows):
            raise table.error("a log needs a whole episode, but each lacks an action. Fill them in.")
        if dropped := order.ends.sum() - kept.ends.sum():
            self.notes.alarm(
                f"Episodes left out for an empty action or outcome: {dropped:,} of {order.ends.sum():,}. If how they "
                "went decided whether they were recorded, the rest are a biased sample."
            )
        return kept

    def _masks(self, table: Table, rows: Array, following: Array) -> dict[str, Array]:
        """As arguments of `from_arrays`. `following` is the row that holds each decision's next observation."""
        if self.columns.amounts:
            return {}
        own, sizes = self.order.rows, [Actions(side.space).n for side in self.sides]
        if self.columns.stages:
            steps, taken = own % len(self.columns.stages), Actions(self.sides[0].space).indices(self.actions[0])
            usual = np.zeros((len(self.columns.stages), sizes[0]), bool)
            usual[steps, taken] = True
            return {} if usual.all() else {"action_masks": usual[steps]}
        if all(side.masks is None for side in self.sides):
            return {}
        before, after = [], []
        for side, actions, size in zip(self.sides, self.actions, sizes, strict=True):
            masks = np.ones((len(table.rows), size), bool) if side.masks is None else side.masks
            self._check_allowed(table, side, masks[own, Actions(side.space).indices(actions)], actions)
            last = np.ones((len(own), size), bool) if side.next_masks is None else side.next_masks[own]
            before.append(masks[own])
            after.append(np.where((following != own)[:, None], masks[following], last))
        return {"action_masks": np.hstack(before), "next_action_masks": np.hstack(after)}

    def _check_allowed(self, table: Table, side: Side, legal: Array, actions: Array) -> None:
        if side.allowed is None or legal.all():
            return
        found = (
            f"row {table.rows[self.order.rows[legal.argmin()]]} takes {show(actions[legal.argmin()])}, which "
            f"{listed(side.allowed.columns)} does not allow ({(~legal).sum():,} such rows)"
        )
        if "allowed" not in self.columns.guessed:
            raise table.error(f"a logged action must be allowed, but {found}. Correct one of them.")
        self.notes.alarm(f"The log does not keep to its own masks: {found}. A new policy will.")

    def _reading(self, steps: Array) -> Reading:
        columns, known = self.columns, self.columns.known_from
        filled = {
            name: int((are_empty(own) & (steps >= known.get(name, 0))).sum()) for name, own in self.before.items()
        }
        self.filled = {name: count for name, count in filled.items() if count}
        if self.filled:
            self.notes.assume(f"Empty cells were filled, and are flagged as inputs: {counts_of(self.filled)}.")
        self.notes.add(*(f"Column {name!r} is read as {own.account}." for name, own in self.encoders.items()))
        stages = {
            name: sorted(set(self.actions[0][steps == step].tolist()), key=str)
            for step, name in enumerate(columns.stages)
        }
        allowed = tuple(side.allowed for side in self.sides) if any(side.allowed for side in self.sides) else ()
        known = {name: step for name, step in known.items() if name in self.before}
        roles = columns.roles(list(self.before)) | {"unused": columns.unused}
        return replace(
            reading_of(self.before, self.after, self.encoders),
            known_from=known,
            stages=stages,
            allowed=allowed,
            amounts=columns.amounts,
            notations={name: own for name, own in self.notations.items() if own != Notation()},
            layout=Layout(roles, {}, self.steps),
        )

    def _suspects(self) -> list[str]:
        if "observations" not in self.columns.guessed or len(self.actions) > 1 or self.columns.player:
            return []
        chances = None if self.columns.amounts else self.probabilities
        costs = notice_costs(self.before, _levels(self.actions[0]), self.columns, self.notes)
        others = {name: values for name, values in self.before.items() if name not in costs}
        leaks = find_leaks(others, _levels(self.actions[0]), self.rewards, chances, self.order)
        if leaks:
            rest = ",".join(name for name in others if name not in leaks)
            self.notes.alarm(
                f"{listed(leaks)} may be an outcome of the decision: it goes with the action, and gives "
                f"{self.columns.outcome!r} away. If it was not known beforehand, leave it out"
                + (f" (--observations {shlex.quote(rest)})" if 0 < len(rest) < 300 else "")
                + ". If it was, confirm that by naming it among the observations. Until then no verdict is Better."
            )
        return costs + leaks

    def dataset(self) -> Dataset:
        steps, columns, start_states = self.order.positions, self.columns, self.request.start_states
        reading = self._reading(steps)
        suspects = self._suspects()
        sides = [side.space for side in self.sides]
        before, after = reading.complete_all(self.before, steps), reading.complete_all(self.after, steps + 1)
        dataset = Dataset.from_arrays(
            observations=before,
            next_observations=after,
            actions=self.actions[0] if len(sides) == 1 else np.stack([own.astype(object) for own in self.actions], 1),
            rewards=self.rewards,
            terminations=self.endings.terminations,
            truncations=self.endings.truncations,
            horizon=self.horizon,
            observation_space=space_of(reading, before, after),
            action_space=sides[0] if len(sides) == 1 else spaces.Tuple(sides),
            behavior_probabilities=self.probabilities,
            **self.masks,  # type: ignore[arg-type]
        )
        task = Spaces(dataset.observation_space, sides, None, reading)
        starts = None
        if self.transitions and start_states is not None:
            starts = starting_states(start_states, task, self.request.options)
        elif self.starts is not None:
            starts = task.read_batch(self.starts)[0]
            self.notes.add(f"Episodes are taken to start as the {len(starts):,} whose first rows the table shows.")
        elif self.transitions:
            self.notes.add("The table does not show where episodes start. To judge a policy, give start_states=.")
        record = {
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
        header = replace(
            dataset._header,
            spaces=task,
            horizon_declared=self.transitions or self.request.horizon is not None,
            metadata={"log": record},
            cost=columns.outcome_part == "cost",
            spend=columns.spend,
            transitions=self.transitions,
            starts=None if starts is None else as_starts(starts, task),
        )
        dates = self.timeline.dates if self.timeline else None
        episodes = replace(dataset._whole(), groups=self.groups, lost=self.endings.lost, dates=dates)
        return Dataset(header, [replace(episodes, weights=self.weights, spends=self.spends)])


def _levels(actions: Array) -> Array:
    """For checks that compare actions: the first amount as low, middle or high."""
    return actions if actions.ndim == 1 else np.digitize(actions[:, 0], np.quantile(actions[:, 0], [1 / 3, 2 / 3]))
