"""A dataset whose spends are those of a column of its log."""

from dataclasses import replace

from gymnasium.spaces import Dict

from offline_linrl._spaces import Reading, Spaces
from offline_linrl._util import Array, InputError, warn
from offline_linrl._util.text import plain
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._history import signals_like
from offline_linrl.data._joining import translated


def spending_by(dataset: Dataset, column: str) -> Dataset:
    """The dataset with a column as its spends: one that it holds as such, has left out, or took for an observation."""
    header = dataset._header
    if header.spend is not None and plain(header.spend) == plain(column):
        return dataset
    for name, spends in dataset._spare_columns.items():
        if plain(name) == plain(column):
            return _with_spends(dataset, name, spends)
    if (observation := _numeric_observation(header.spaces.present.reading, column)) is not None:
        warn(f"Column {observation!r} is what a decision used up, so it is no longer an observation.")
        place = header.spaces.codec.names.index(observation)
        spends = dataset._gather(lambda chunk: chunk.states[chunk.origins(), place])
        return _without_observation(_with_spends(dataset, observation, spends.astype(float)), observation)
    held = f"only {header.spend!r}" if header.spend else "none"
    raise InputError(
        f"spend must name a column of numbers that the dataset holds, but is {column!r}, and it holds {held}. Read the "
        'log with spend= (--spend), or give what each action uses up, such as {"mail": 1} (--spend mail=1).'
    )


def _numeric_observation(reading: Reading | None, column: str) -> str | None:
    """The observation of this name, if it holds plain numbers with no gaps and the log has one row a decision."""
    if reading is None or reading.stages:
        return None
    for name in reading.fills:
        is_number = not (reading.holds_words(name) or name in reading.encoders or name in reading.flags)
        if is_number and plain(name) == plain(column):
            return name
    return None


def _with_spends(dataset: Dataset, name: str, spends: Array) -> Dataset:
    return Dataset(replace(dataset._header, spend=name), [replace(dataset._whole(), spends=spends)])


def _without_observation(dataset: Dataset, name: str) -> Dataset:
    history = dataset._header.spaces.history
    dataset = dataset._without_history()
    header = dataset._header
    source = header.spaces
    assert source.reading is not None
    fills = {other: fill for other, fill in source.reading.fills.items() if other != name}
    if not fills:
        raise InputError(f"A log needs an observation besides its spend, but has only {name!r}. Add one.")
    layout = source.reading.layout
    roles = layout.roles | {"observations": list(fills), "spend": name}
    keywords = layout.keywords | {"observations": list(fills), "spend": name}
    keywords.pop("next_observations", None)
    reading = replace(source.reading, fills=fills, layout=layout._replace(roles=roles, keywords=keywords))
    kept = [(other, space) for other, space in source.observation_space.items() if other != name]  # type: ignore[attr-defined]
    spaces = Spaces(Dict(kept), [source.action_space], reading=reading)
    log = dict(header.metadata.get("log", {}))
    log["suspects"] = [other for other in log.get("suspects", ()) if other != name]
    log["warnings"] = [note for note in log.get("warnings", ()) if repr(name) not in note]
    header = replace(header, spaces=spaces, metadata=header.metadata | {"log": log})
    dataset = Dataset(header, [translated(dataset._whole(), source, spaces)])
    return dataset._with_history(signals_like(header, history.signals)) if history else dataset
