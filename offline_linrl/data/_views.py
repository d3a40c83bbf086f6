"""A dataset as an agent sees it: with the history that it needs, with pictures and texts reduced, and with
whole-number amounts spread out."""

from dataclasses import replace

import numpy as np

from offline_linrl._display import progress
from offline_linrl._spaces import Spaces
from offline_linrl._spaces.reduction import Reduction
from offline_linrl._util import Array
from offline_linrl._util.arrays import scramble
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.data._history import signals_like
from offline_linrl.features import FeatureMap

_SAMPLE_VALUES, _SAMPLE_ROWS = 2**26, 4000  # The most that encoders are fitted on.


def _some_states(dataset: Dataset) -> Array:
    """Drawn evenly from all that were acted in."""
    count = min(_SAMPLE_ROWS, _SAMPLE_VALUES // dataset._header.spaces.codec.width + 1)
    last, done, states = np.uint64(min(count / dataset.n_steps * 2**64, 2**64 - 1)), 0, []
    for chunk in dataset._chunks():
        chosen = scramble(done + np.arange(chunk.n_steps)) <= last
        chosen[0] |= not done
        states.append(chunk.states[chunk.origins()[chosen]])
        done += chunk.n_steps
    return np.concatenate(states)


def _reduced_to(dataset: Dataset, spaces: Spaces) -> Dataset:
    with progress.stage("Reducing the observations", 0.1):
        reduce = spaces.from_unreduced
        return dataset._mapped(spaces, lambda chunk: replace(chunk, states=reduce(chunk.states)))._in_memory()


def reduced_for(features: FeatureMap | None, dataset: Dataset) -> Dataset:
    """With one agent's pictures and texts as a few columns, unless the features are to read them whole."""
    source, features = dataset._header.spaces, features or dataset.features
    if not source.codec.wide or source.game or not (features is None or features._reads_encoded):
        return dataset
    return _reduced_to(dataset, source.reduced(Reduction.fitted(source.codec, _some_states(dataset))))


def dequantised(dataset: Dataset) -> Dataset:
    """With whole-number amounts spread evenly over all that round to them, so that they have a density."""
    spaces = dataset._header.spaces
    return dataset._mapped(spaces, _dithered) if spaces.amounts and spaces.amounts.whole else dataset


def _dithered(chunk: Episodes) -> Episodes:
    """A row gets the same noise however its episodes are cut into chunks."""
    rows = scramble(chunk.ids[chunk.episode()] + chunk.steps().astype(np.uint64))
    noise = scramble(rows[:, None] + np.arange(chunk.actions.shape[1], dtype=np.uint64)) / 2.0**64 - 0.5
    return replace(chunk, actions=chunk.actions + noise, probabilities=None)


def with_history_of(agent: Spaces, dataset: Dataset) -> Dataset:
    """With the summaries that an agent needs, if it lacks them."""
    wanted, own = agent.unreduced, dataset._header.spaces
    if wanted.history is None or own.reduction or own.game or (own.history and wanted.can_read(own)):
        return dataset
    dataset = dataset._without_history()
    return dataset._with_history(signals_like(dataset._header, wanted.history.signals))


def as_seen_by(agent: Spaces, dataset: Dataset) -> Dataset:
    dataset = with_history_of(agent, dataset)
    own_task = agent.reduction and agent.unreduced.same_task(dataset._header.spaces)
    return _reduced_to(dataset, agent) if own_task else dataset
