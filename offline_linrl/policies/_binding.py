"""Any kind of policy, as a rule."""

from collections.abc import Iterator, Mapping
from typing import Any

from offline_linrl._spaces import Players, Spaces
from offline_linrl._spaces.differences import differences
from offline_linrl._util import InputError, checks, warn
from offline_linrl.policies._families import rules_for
from offline_linrl.policies._models import as_model, is_model
from offline_linrl.policies._players import PairRule
from offline_linrl.policies._rules import Rule


def bind(policy: Any, spaces: Spaces) -> Rule:
    """Tie any kind of policy to the spaces of a task."""
    if isinstance(policy, type):
        raise InputError(f"A policy must be an instance, but is the class {policy.__name__}. Call it first.")
    if isinstance(policy, Mapping):
        return _pair(policy, spaces)
    if spaces.game and hasattr(policy, "_side_rule"):
        raise InputError(
            "One player is not enough here. Pass the whole agent, or a dict with a policy for each player; "
            "evaluate also takes opponent=."
        )
    rules = rules_for(spaces)
    if hasattr(policy, "_rule"):
        rule: Rule = policy._rule(spaces)
        return rule if rule.spaces.same_task(spaces) else rules.translated(rule, spaces)
    if spaces.asked_in_turn:  # It plays for whoever is to move.
        return _pair(dict.fromkeys(spaces.players.names, policy), spaces)
    if hasattr(policy, "action_probabilities") and rules.stochastic:
        return rules.stochastic(policy.action_probabilities, spaces)
    if is_model(policy):
        return rules.model(as_model(policy, spaces), spaces)
    function = getattr(policy, "act", policy)
    if not callable(function):
        raise InputError(
            "A policy must be an agent, a function from an observation to an action, a loaded model with predict, or "
            f"one of ol.policies, but is {checks.show(policy)}."
        )
    return rules.function(function, spaces)


def _pair(policies: Mapping[Any, Any], spaces: Spaces) -> Rule:
    if not spaces.game or policies.keys() != set(spaces.players.names):
        wanted = f"one for each of {spaces.players.names}" if spaces.game else "a game"
        raise InputError(f"A dict of policies needs {wanted}, but has the keys {checks.show(list(policies))}.")
    in_order = [policies[name] for name in spaces.players.names]
    informed = [hasattr(policy, "_side_rule") for policy in in_order]
    sides = [
        policy._side_rule(spaces, side) if informed[side] else bind(policy, spaces.side(side))
        for side, policy in enumerate(in_order)
    ]
    return PairRule(sides, informed, spaces)


def describe(policy: Any) -> str:
    """A policy's name, free of memory addresses."""
    if isinstance(policy, Mapping):
        return ", ".join(f"{name}: {describe(players_policy)}" for name, players_policy in policy.items())
    return repr(policy) if hasattr(policy, "_rule") else getattr(policy, "__name__", type(policy).__name__)


def players_of(policy: Any) -> Players | None:
    """The players as the first game agent within a policy knows them."""
    if isinstance(policy, Mapping):
        return next(filter(None, map(players_of, policy.values())), None)
    if hasattr(policy, "_known_players") and (not hasattr(policy, "fit") or policy._own_spaces().game):
        players: Players | None = policy._known_players()
        return players
    return None


def warn_of_other_spaces(policy: Any, spaces: Spaces) -> None:
    """Warn if an agent within a policy learned on other spaces than an environment's."""
    mismatches = dict.fromkeys(difference for part in parts_of(policy) for difference in _differences(part, spaces))
    if mismatches:
        warn(
            f"The agent learned on other spaces than this environment's: {'; '.join(mismatches)}. It may play badly. "
            "Use the environment, with the same wrappers, that its log came from."
        )


def parts_of(policy: Any) -> Iterator[Any]:
    """The agents and our own policies that a policy is made of, itself included."""
    if isinstance(policy, Mapping):
        for part in policy.values():
            yield from parts_of(part)
    elif hasattr(policy, "_rule"):
        yield policy
        yield from parts_of(getattr(policy, "_wrapped", None))


def _differences(part: Any, spaces: Spaces) -> Iterator[str]:
    if not hasattr(part, "_fitted"):
        return
    header = part._fitted()
    if header.spaces.game == spaces.game:
        yield from differences(header.spaces.present, spaces, declared=header.spaces_declared)
