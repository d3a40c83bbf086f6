"""Hidden information in a game. A best reply may use what the log does not hold, so nothing is claimed about one."""

import math

from offline_linrl._engine import limits
from offline_linrl._engine.rows.sample import bounded
from offline_linrl._util import warn
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._game_facts import GameFacts
from offline_linrl.data._markov import other_view_matters, past_matters, unseen_mover
from offline_linrl.evaluation._estimate import OffPolicyEstimate


def hidden_information(dataset: Dataset) -> str | None:
    """Why a game's observations cannot be taken for its state, as a note; None if nothing says so."""
    cause = _cause(dataset)
    if cause is None:
        return None
    note = f"This game has hidden information: {cause}. So nothing is claimed about a best reply."
    if dataset._header.spaces.players.paired:
        note += " The agent reads both players' observations, so only someone who sees both can play it."
    return note


def _cause(dataset: Dataset) -> str | None:
    spaces = dataset._header.spaces
    declared = GameFacts.of(dataset._header).hidden_information
    if declared:
        return "its players are known not to see the whole state"
    sample = bounded(dataset, limits.SAMPLE_ROWS)._whole()
    side = unseen_mover(sample, spaces) if declared is None else None
    if side is not None:
        return (
            f"the moves of {spaces.players.names[side]!r} never show in what follows (if both players choose at the "
            "same time, log each round as one step)"
        )
    if past_matters(sample):
        return "earlier steps predict what the present observation does not"
    if other_view_matters(sample, spaces):
        return "what one player observes predicts what the other's observation does not"
    return None


def no_claim(dataset: Dataset, confidence: float, note: str) -> OffPolicyEstimate:
    """An estimate that says nothing, in place of a value against a best reply."""
    return OffPolicyEstimate(
        mean=math.nan,
        lower=-math.inf,
        upper=math.inf,
        confidence=confidence,
        standard_error=math.nan,
        episodes=dataset.n_episodes,
        method="none",
        outside=0.0,
        notes=(note,),
    )


def withheld(dataset: Dataset, confidence: float) -> OffPolicyEstimate | None:
    """What stands for any estimate in a game with hidden information, with a warning. None for any other log."""
    note = hidden_information(dataset) if dataset._header.spaces.game else None
    if note is None:
        return None
    warn(f"{note} For a gain against the logged opponent, use ol.improve.")
    return no_claim(dataset, confidence, note)._as_cost(dataset._header.cost)
