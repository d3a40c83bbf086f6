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

_SAMPLE_ROWS = 4000  # The most that encoders are fitted on.
_SAMPLE_VALUES = 2**26  # The most numbers in all those rows.


def _sampled_states(dataset: Dataset) -> Array:
    """A bounded sample of the states that were acted in."""
    count = min(_SAMPLE_ROWS, _SAMPLE_VALUES // dataset._header.spaces.codec.width + 1)
    highest_hash = np.uint64(min(count / dataset.n_steps * 2**64, 2**64 - 1))
    done = 0
    states = []
    for chunk in dataset._chunks():
        chosen = scramble(done + np.arange(chunk.n_steps)) <= highest_hash
        chosen[0] |= not done
        states.append(chunk.states[chunk.origins()[chosen]])
        done += chunk.n_steps
    return np.concatenate(states)


def _reduced_to(dataset: Dataset, spaces: Spaces) -> Dataset:
    with progress.stage("Reducing the observations", 0.1):
        reduce = spaces.from_unreduced
        return dataset._mapped(spaces, lambda chunk: replace(chunk, states=reduce(chunk.states)))._in_memory()


def reduced_for(features: FeatureMap | None, dataset: Dataset) -> Dataset:
    """The dataset with one agent's pictures and texts as a few columns, unless the features are to read them whole."""
    source = dataset._header.spaces
    features = features or dataset.features
    if not source.codec.wide or source.game or not (features is None or features._reads_encoded):
        return dataset
    return _reduced_to(dataset, source.reduced(Reduction.fitted(source.codec, _sampled_states(dataset))))


def dequantised(dataset: Dataset) -> Dataset:
    """The dataset with whole-number amounts spread evenly over all that round to them, so that they have a density."""
    spaces = dataset._header.spaces
    return dataset._mapped(spaces, _dithered) if spaces.amounts and spaces.amounts.whole else dataset


def _dithered(chunk: Episodes) -> Episodes:
    """A row gets the same noise however its episodes are cut into chunks."""
    rows = scramble(chunk.ids[chunk.episode()] + chunk.steps().astype(np.uint64))
    noise = scramble(rows[:, None] + np.arange(chunk.actions.shape[1], dtype=np.uint64)) / 2.0**64 - 0.5
    return replace(chunk, actions=chunk.actions + noise, probabilities=None)


def with_history_of(agent: Spaces, dataset: Dataset) -> Dataset:
    """The dataset with the summaries that an agent needs, if it lacks them."""
    wanted = agent.unreduced
    logged = dataset._header.spaces
    if wanted.history is None or logged.reduction or logged.game or (logged.history and wanted.can_read(logged)):
        return dataset
    dataset = dataset._without_history()
    return dataset._with_history(signals_like(dataset._header, wanted.history.signals))


def as_seen_by(agent: Spaces, dataset: Dataset) -> Dataset:
    dataset = with_history_of(agent, dataset)
    needs_reducing = agent.reduction and agent.unreduced.same_task(dataset._header.spaces)
    return _reduced_to(dataset, agent) if needs_reducing else dataset
