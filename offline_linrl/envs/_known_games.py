"""What a game's author or library says of it: whether moves are sealed, and whether anything is hidden."""

from typing import Any

from offline_linrl._util import checks

_CARD_GAMES = "pettingzoo.classic.rlcard_envs.", "pettingzoo.classic.hanabi."


def openspiel_type(core: Any) -> Any:
    """The `pyspiel.GameType` of a game that Shimmy serves, or None."""
    found = vars(core).get("game_type")
    return found if hasattr(found, "dynamics") and hasattr(found, "information") else None


def known_sealed(core: Any) -> bool:
    """Whether its library knows that the players choose at the same time, though it asks them in turn."""
    found = openspiel_type(core)
    return found is not None and bool(found.dynamics.name == "SIMULTANEOUS")


def known_hidden(layers: list[Any]) -> bool | None:
    """Whether the players are known not to see the whole state; None if nothing is known."""
    for layer in layers:
        declared = (getattr(layer, "metadata", None) or {}).get("hidden_information")
        if declared is not None:
            return checks.flag('metadata["hidden_information"]', declared)
    if found := openspiel_type(layers[-1]):
        return bool(found.information.name == "IMPERFECT_INFORMATION")
    return any(kind.__module__.startswith(_CARD_GAMES) for kind in type(layers[-1]).__mro__) or None
