"""Learning leaves for `Learned` features on a bounded sample, and weighing them against the kernels on held-out
episodes. docs/features.md gives the method."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.backups.choice import Stage
from offline_linrl._engine.rows.folds import folds_of
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._runtime import threads
from offline_linrl._spaces.encoders.scaling import TAIL
from offline_linrl._util import Array
from offline_linrl.data._episodes import Episodes, concatenate
from offline_linrl.features import Learned, Leaves
from offline_linrl.features._boxes import Boxes, Leaf, weights_for
from offline_linrl.features._designs import Blocks, Pairs
from offline_linrl.features._kernel import Kernel
from offline_linrl.features._learned import ADVANTAGE, VALUE
from offline_linrl.features._states import States
from offline_linrl.features._tuning import MAX_LEVELS
from offline_linrl.solvers._boosting import boosted_leaves
from offline_linrl.solvers._forward_selection import Examples, Term, select_terms
from offline_linrl.solvers._shrinkage import SharedRidge


class Regression(NamedTuple):
    """The rows of one backup. Their targets are standardised, and the rarest actions count as one."""

    train: Examples
    held_out: Examples
    train_counts: Array  # How many rows each counts as, by its sample weight.
    held_out_counts: Array


def regressions_of(problem: Problem, stages: Sequence[Stage], pooled: bool) -> Iterator[Regression]:
    """Those of each step of a backward pass on a bounded sample; or of its first, if all steps have the same rows."""
    features = cast(Learned, problem.features)
    if problem.dataset.n_episodes < tuning.HELD_OUT_FOLDS:
        return
    folds = folds_of(problem.dataset, tuning.HELD_OUT_FOLDS, features.seed)
    held_out_episodes, *other_folds = (fold._whole() for fold in folds)
    train_episodes = concatenate(other_folds)
    merged_actions = _merge_rarest(train_episodes.actions, problem.spaces.n_actions)
    worth = problem.row_worth(problem.dataset)

    def examples(episodes: Episodes, step: int) -> tuple[Examples, Array]:
        """The step's rows, and how many each counts as."""
        steps = episodes.steps()
        rows = np.flatnonzero((steps != problem._clock) if pooled else (steps == step))
        here = episodes.origins()[rows]
        targets = episodes.rewards[rows]
        goes_on = ~episodes.at_ends(episodes.terminated)[rows]
        if step + 1 < len(stages) and goes_on.any():
            following = _states_at(episodes, here[goes_on] + 1, features)
            targets[goes_on] += problem.discount * stages[step + 1].values(following)[0]
        counts = episodes.weights[episodes.episode()[rows]] / worth if worth else np.ones(len(rows))
        inputs = features._inputs(episodes.states[here], np.float32)
        return Examples(inputs, merged_actions[episodes.actions[rows]], targets), counts

    for step in range(1 if pooled else len(stages)):
        train, train_counts = examples(train_episodes, step)
        held_out, held_out_counts = examples(held_out_episodes, step)
        if len(train.targets) and len(held_out.targets) and np.ptp(train.targets):
            train, held_out = (_standardised(rows, train.targets) for rows in (train, held_out))
            yield Regression(train, held_out, train_counts, held_out_counts)


def _merge_rarest(actions: Array, n_actions: int) -> Array:
    """A new number for each action: its rank by frequency. The rarest share the last one."""
    frequencies = np.bincount(actions, minlength=n_actions)
    ranks = np.argsort(np.argsort(-frequencies, kind="stable"))
    return np.asarray(np.minimum(ranks, MAX_LEVELS - 1))


def _standardised(rows: Examples, known: Array) -> Examples:
    """By the `known` targets. Each outlier would draw a leaf, so the tails are clipped, unless they alone vary."""
    low, high = np.percentile(known, [TAIL, 100 - TAIL], method="nearest")
    ends = (low, high) if low < high else (-np.inf, np.inf)
    bulk = known.clip(*ends)
    return rows._replace(targets=(rows.targets.clip(*ends) - bulk.mean()) / bulk.std())


def _states_at(episodes: Episodes, places: Array, features: Learned) -> States:
    masks = episodes.open_masks(features._require_fitted())
    return States(episodes.states[places], None if masks is None else masks[places], features._for_sums())


def with_leaves(smooth: Learned, rough: Learned, regressions: Sequence[Regression], horizon: int) -> Learned:
    """The `smooth` features with the leaves that these regressions call for. Smaller, `rough` kernels stand in for them
    on the held-out rows."""
    boxes = _learn_leaves(regressions)
    if isinstance(smooth, Leaves):
        return smooth._with_leaves([leaves.as_flags() for leaves in boxes], np.ones(2))
    # Under a kernel's ridge, each leaf's prior is then as wide as the weight that was found for it.
    ridges = smooth._ridges.advantages, smooth._ridges.value
    boxes = [leaves.times(np.sqrt(ridge)) for leaves, ridge in zip(boxes, ridges, strict=True)]
    shares = _held_out_shares(regressions, rough, boxes)
    if horizon > tuning.LOOK_AHEAD and not shares[ADVANTAGE]:
        return smooth  # Backups that were not tried could compound a jump, and no action needs one.
    return smooth._with_leaves(boxes, shares)


def _chosen_terms(regression: Regression) -> list[Term]:
    return select_terms(boosted_leaves(*regression.train), regression.train, regression.held_out)


def _learn_leaves(regressions: Sequence[Regression]) -> list[Boxes]:
    """For the advantages, and for the shared value. A leaf's height is its largest weight, in units of the noise."""
    heights: list[dict[Leaf, float]] = [{}, {}]
    for terms in threads.each(_chosen_terms, regressions):
        for term in terms:
            parts = [VALUE] if term.action is None else [ADVANTAGE, VALUE]
            for part in parts:
                heights[part][term.leaf] = max(heights[part].get(term.leaf, 0.0), term.size)
    return [Boxes.of(list(part), list(part.values())) for part in heights]


class _Trial:
    """One regression on the kernels and the leaves together. Its sums serve for any weights of the two."""

    def __init__(self, regression: Regression, joined: Learned) -> None:
        train, held_out = regression.train, regression.held_out
        counts = regression.train_counts
        n_actions = 1 + max(train.actions.max(), held_out.actions.max())

        def pairs(rows: Examples) -> Pairs:
            design = Blocks(joined._for_sums()._expand_inputs(rows.inputs), n_actions, keep=False, is_single=True)
            return design.pairs(np.arange(len(rows.actions)), rows.actions)

        fitted_on = pairs(train)
        centre = np.average(train.targets, weights=counts)
        targets = train.targets - centre
        self.gram = fitted_on.gram(counts)
        self.moments = fitted_on.moments((counts * targets)[None]).reshape(n_actions, -1)
        self.squares = np.array([(counts * targets) @ targets])
        self.held_out = pairs(held_out)
        self.held_out_targets = held_out.targets - centre
        self.held_out_counts = regression.held_out_counts
        self.split = joined._split
        self.ridges = joined._ridges  # Where the next search for them starts.

    def errors(self, scales: Array) -> Array:
        """The squared errors on the held-out rows, if each feature is multiplied by its scale."""
        used = np.flatnonzero(scales)
        gram = (self.gram * np.outer(scales, scales))[:, used[:, None], used]
        moments = (self.moments * scales)[:, used]
        solver = SharedRidge(gram, split=int(used.searchsorted(self.split)))
        solution = solver.solve(moments.reshape(1, -1), self.squares, self.ridges)
        self.ridges = solution.ridges
        weights = np.zeros_like(self.moments)
        weights[:, used] = solution.weights.reshape(moments.shape) * scales[used]
        predictions = self.held_out.predict(weights.reshape(1, -1))[0]
        return np.asarray(self.held_out_counts * (self.held_out_targets - predictions) ** 2)


class _Scored(NamedTuple):
    shares: Array
    errors: Array  # Squared, of each held-out row.


def _feature_scales(kernels: Sequence[Kernel], boxes: Sequence[Boxes], shares: Array) -> Array:
    """What each feature is multiplied by, in the order of ψ, if the leaves have these shares."""
    scales = [1.0]  # Of the constant.
    for kernel, leaves, share in zip(kernels, boxes, shares, strict=True):
        weights = weights_for(share)
        scales += [weights.kernel] * kernel.size + [weights.leaves] * leaves.size
    return np.array(scales)


def _held_out_shares(regressions: Sequence[Regression], kernels: Learned, boxes: Sequence[Boxes]) -> Array:
    """The leaves' share of the advantages, and of the shared value: 0 for the kernel alone, and 1 for them alone.

    The shared value's is chosen first, so that the other is judged by the differences between actions. Each is
    raised while the error falls. A kernel stands alone unless leaves beat it by more than one standard error.
    """
    shares = np.zeros(2)
    parts = [part for part in (VALUE, ADVANTAGE) if boxes[part].size]
    if not parts:
        return shares
    joined = kernels._with_leaves(boxes, np.full(2, 0.5))
    trials = threads.each(partial(_Trial, joined=joined), regressions)

    def errors_with(shares: Array) -> Array:
        scales = _feature_scales(joined._kernels, boxes, shares)
        return np.concatenate(threads.each(lambda trial: trial.errors(scales), trials))

    chosen = _Scored(shares, errors_with(shares))
    for part in parts:
        best = chosen
        for share in (0.5, 1.0):  # Both alike, and then the leaves alone.
            option = chosen.shares.copy()
            option[part] = share
            errors = errors_with(option)
            if errors.sum() >= best.errors.sum():
                break
            best = _Scored(option, errors)
        gains = chosen.errors - best.errors
        standard_error = gains.std() / np.sqrt(len(gains))
        if gains.mean() > standard_error:
            chosen = best
    return chosen.shares
