"""What a game's author or library says of it: whether moves are sealed, and whether anything is hidden."""

from typing import Any

from offline_linrl._util import checks

_CARD_GAMES = "pettingzoo.classic.rlcard_envs.", "pettingzoo.classic.hanabi."


def openspiel_type(core: Any) -> Any:
    """The `pyspiel.GameType` of a game that Shimmy serves, or None."""
    game_type = vars(core).get("game_type")
    return game_type if hasattr(game_type, "dynamics") and hasattr(game_type, "information") else None


def known_sealed(core: Any) -> bool:
    """Whether its library knows that the players choose at the same time, though it asks them in turn."""
    game_type = openspiel_type(core)
    return game_type is not None and bool(game_type.dynamics.name == "SIMULTANEOUS")


def known_hidden(layers: list[Any]) -> bool | None:
    """Whether the players are known not to see the whole state; None if nothing is known."""
    for layer in layers:
        declared = (getattr(layer, "metadata", None) or {}).get("hidden_information")
        if declared is not None:
            return checks.flag('metadata["hidden_information"]', declared)
    game_type = openspiel_type(layers[-1])
    if game_type:
        return bool(game_type.information.name == "IMPERFECT_INFORMATION")
    is_card_game = any(kind.__module__.startswith(_CARD_GAMES) for kind in type(layers[-1]).__mro__)
    return True if is_card_game else None
