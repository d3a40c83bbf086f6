"""Commands that fit agents and run them."""

import time
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

import offline_linrl as ol
from offline_linrl._display.terminal import report
from offline_linrl._runtime.cluster import connect
from offline_linrl._util.text import pairs, parse_value
from offline_linrl.agents._base import Agent
from offline_linrl.agents._game import GameAgent
from offline_linrl.cli import _options as options
from offline_linrl.cli._facts import agent_facts
from offline_linrl.cli._reading import print_reading, read, take_spend, with_log_options
from offline_linrl.data._formats.registry import is_dataset
from offline_linrl.envs._game_task import as_task
from offline_linrl.envs._loading import make_env, names_file
from offline_linrl.envs._registry import registered
from offline_linrl.envs._task import NOT_ARGUMENTS
from offline_linrl.evaluation._exact.planner import Planner
from offline_linrl.evaluation._rollout import against
from offline_linrl.policies._binding import players_of


@with_log_options
def fit(
    datasets: Annotated[list[Path], typer.Argument(help="One or more tables or datasets.")],
    output: options.Output,
    agent: options.AgentName = None,
    features: options.Features = None,
    discount: options.Discount = 1.0,
    bonus_scale: Annotated[str | None, typer.Option(help='For the paper\'s agents: a number or "theory".')] = None,
    radius: Annotated[float | None, typer.Option(help="For the paper's agents: the bonus's radius itself.")] = None,
    ridge: Annotated[float | None, typer.Option(help="The ridge penalty.")] = None,
    setting: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Any other setting. Repeatable.")
    ] = None,
    seed: options.Seed = None,
    memory_limit: options.MemoryLimit = None,
    scheduler: options.Scheduler = None,
    force: options.Force = False,
    as_json: options.Json = False,
    budget: options.Budget = None,
    *,
    log: dict[str, Any],
) -> None:
    """Fit an agent on a log and save it."""
    options.check_output(output, force, *datasets)
    spend = take_spend(log, datasets)
    scale = None if bonus_scale is None else parse_value(bonus_scale)
    settings: dict[str, Any] = {"features": options.feature_map(features), "discount": discount, "seed": seed}
    settings |= options.without_unset(bonus_scale=scale, radius=radius, ridge=ridge, budget=budget, spend=spend)
    settings |= pairs(setting)
    dataset = read(datasets, log)
    if not as_json and not all(map(is_dataset, datasets)):
        print_reading(dataset)
    learner = options.learner_class(agent, dataset)(**settings)
    with connect(scheduler) as client:
        start = time.perf_counter()
        learner.fit(dataset, memory_limit=memory_limit, client=client)
        seconds = round(time.perf_counter() - start, 2)
    learner.save(output)
    report({"file": str(output), **agent_facts(learner), "episodes": dataset.n_episodes, "seconds": seconds}, as_json)


def _environment(name: str | None, arguments: dict[str, Any], player: Any) -> Any:
    """The environment named, or the registered one that the agent's data came from."""
    origin = player._header.metadata if isinstance(player, Agent) else {}
    remakeable = origin.get("env_remakeable") and origin.get("env_id") in registered()  # So nothing is imported.
    if name is None and not remakeable:
        raise ol.InputError(
            "The policy does not name a registered environment. Give one after it: an id, package:id or a Python file."
        )
    if remakeable and name in (None, origin["env_id"]):
        logged_arguments = {key: value for key, value in origin["env_arguments"].items() if key not in NOT_ARGUMENTS}
        return make_env(origin["env_id"], logged_arguments | arguments)
    return make_env(str(name), arguments)


def evaluate(
    policy: Annotated[str, typer.Argument(help='An agent file, "uniform", "behavior", or file.py:name.')],
    env: Annotated[
        str | None, typer.Argument(help=f"{options.ENV_HELP} By default, the one the data came from.")
    ] = None,
    episodes: options.Episodes = 1000,
    horizon: options.Horizon = None,
    arg: options.EnvArguments = None,
    features: options.Features = None,
    discount: options.Discount = 1.0,
    confidence: options.Confidence = 0.95,
    mean_rewards: Annotated[bool, typer.Option("--mean-rewards", help="Count each reward at its true mean.")] = False,
    opponent: Annotated[
        str | None,
        typer.Option(
            help='In a game, who plays the other side: as for POLICY, or "best-response". By default, self-play.'
        ),
    ] = None,
    side: Annotated[
        str | None, typer.Option("--player", help="With --opponent, the agent's side. By default, the maximiser.")
    ] = None,
    seed: options.Seed = None,
    as_json: options.Json = False,
) -> None:
    """Play a policy in an environment. Where the model is known, give exact values too."""
    player = options.policy(policy, features)
    environment = _environment(env, pairs(arg), player)
    task = as_task(environment)
    if horizon is None and isinstance(player, Agent) and player._header.horizon_declared:
        horizon = player.horizon_
    common: dict[str, Any] = {"horizon": horizon, "discount": discount}
    playing = player if opponent is None else _match(player, side, opponent, environment, common)
    estimate = ol.evaluate(
        playing, environment, episodes, seed=seed, confidence=confidence, mean_rewards=mean_rewards, **common
    )
    result: dict[str, Any] = {"environment": task.name}
    if task.spaces.game:
        result["return_of"] = task.spaces.players.names[(players_of(player) or task.spaces.players).maximizer]
    result |= asdict(estimate) if as_json else {"mean_return": str(estimate)}
    plays_users_code = names_file(policy) or names_file(opponent or "")
    if task.model is not None and task.horizon(horizon) and not plays_users_code:
        result |= _exact_facts(player, playing, environment, common)
    report(result, as_json)


def _exact_facts(player: Any, playing: Any, env: Any, common: dict[str, Any]) -> dict[str, Any]:
    """What the true model says of a policy. `playing` is that policy with its opponent, if it was given one."""
    exact_value = ol.exact_value(playing, env, **common)
    planner = Planner(player, env, **common)
    optimum = planner.start(planner.optimal)
    if not planner.spaces.game:
        return {"exact_value": exact_value, "optimal_value": optimum, "suboptimality": round(optimum - exact_value, 12)}
    losses = {name: round(loss, 12) for name, loss in ol.exploitability(player, env, **common).items()}
    return {
        "exact_value": exact_value,
        "nash_value": optimum,
        "exploitability": losses,
        "duality_gap": sum(losses.values()),
    }


def _match(agent: Any, side: str | None, opponent: str, env: Any, common: dict[str, Any]) -> dict[Any, Any]:
    """One side of a game agent against an opponent."""
    if not isinstance(agent, GameAgent) or not agent._own_spaces().game:
        raise ol.InputError("--opponent needs a game agent as the policy. Fit one on a game's dataset.")
    agent_side = agent.players_[0] if side is None else agent._known_players().named(side)
    player = agent.player(agent_side)
    if opponent == "behavior":
        raise ol.InputError('--opponent must be an agent file, "uniform", "best-response" or file.py:name.')
    if opponent == "best-response":
        other_side = as_task(env).spaces.players.names[1 - agent._known_players().side(agent_side)]
        return against(player, ol.best_response(agent, env, other_side, **common), env)
    return against(player, options.policy(opponent), env)
