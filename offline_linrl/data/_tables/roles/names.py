"""What columns are usually called."""

import re
from collections.abc import Collection, Container
from functools import cache

from offline_linrl._util.text import plain
from offline_linrl.data._tables.table import Table

# Each part's usual names, the most telling first.
NAMES = {
    "episode": "episode episode_id episode_index eps_id mdp_id ep ep_id trajectory trajectory_id traj traj_id session "
    "session_id run run_id game_id patient_id customer_id user_id patient customer user id",
    "step": "step step_id step_index timestep time_step t sequence_number period round turn timestamp datetime date "
    "time day week",
    "action": "action actions act acts action_1 action_0 player_0_action max_action decision treatment",
    "second_action": "second_action action_2 opponent_action player_1_action min_action",
    "reward": "reward rewards rew rews payoff profit",
    "cost": "cost costs",
    "terminated": "terminated terminateds termination terminations terminal terminals is_terminal done dones is_done "
    "episode_terminals not_terminal non_terminal not_done not_dones",
    "truncated": "truncated truncateds truncation truncations timeout timeouts is_truncated is_last",
    "start": "episode_starts episode_start is_first",
    "behavior_probability": "behavior_probability behaviour_probability behavior_probabilities behavior_prob "
    "action_probability action_prob propensity propensity_score pscore behavior_density action_density probability "
    "prob "
    "action_logp action_log_prob action_log_probs action_logprob logp log_prob log_probs logprobs log_propensity",
    "weight": "sample_weight sample_weights sampling_weight sampling_weights survey_weight survey_weights "
    "design_weight frequency_weight population_weight episode_weight",
}
REVENUE = "revenue revenues sales income"
DONE = "done dones is_done episode_terminals"  # Beside another end flag, such a one marks the ends of both kinds.
ALLOWED = "allowed_actions possible_actions legal_actions valid_actions available_actions action_mask action_masks"
_AFTERWARDS = re.compile(r"next_.+|.+_next|(total_|episode_)?returns?|return_to_go|(total|cumulative)_reward")
_ROW_NUMBERS = re.compile(r"unnamed:_\d+(_\d+)?|index|level_0|index_level_\d+|rownames")
# Other tools' own columns: some wherever they stand, and some, with everyday names, only in that tool's tables.
_BOOKKEEPING = re.compile(
    r"unroll_id|agent_index|action_dist_inputs(_\d+)?|vf_preds|value_targets|values_bootstrapped|seq_lens|"
    r"possible_(next_)?actions(_mask)?|state_(in|out)_\d+|time_limit_truncated"
)
_BOOKKEEPING_WITH = {
    "eps_id unroll_id new_obs": "t prev_actions prev_rewards advantages infos weights env_id agent_id module_id type",
    "mdp_id": "ds time_diff metrics step",
    "is_first": "discount",
    "episode_starts": "episode_returns advantages values infos",
    "dones terminals terminations": "infos info",
}


def words(name: str) -> str:
    return plain(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name))


def key(name: str) -> str:
    return plain(name).replace("_", "")


def among(name: str, usual: str) -> bool:
    return key(name) in _keys(usual)


@cache
def _keys(usual: str) -> tuple[str, ...]:
    return tuple(map(key, usual.split()))


def named_like(table: Table, usual: str, taken: Container[str] = ()) -> list[str]:
    """The columns with one of these names, the most telling first."""
    alike = [name for name in table.names if among(name, usual) and name not in taken]
    return sorted(alike, key=lambda name: _keys(usual).index(key(name)))


def is_logarithm(name: str) -> bool:
    return bool(re.search(r"(^|_)log_?(p|probs?|probability|propensity)(_|$)", words(name)))


def is_inverted(name: str) -> bool:
    """Whether an end flag says that the episode goes on."""
    return bool(re.match(r"(is_)?no[nt]_?(terminal|done)", words(name)))


def no_observations(names: Collection[str]) -> set[str]:
    """Those of a table's names that suggest row numbers, bookkeeping, or something not yet known at the decision."""
    later = [NAMES[part] for part in ("terminated", "truncated", "start", "behavior_probability", "second_action")]
    of_tools = [columns for signs, columns in _BOOKKEEPING_WITH.items() if any(among(name, signs) for name in names)]
    usual = " ".join([*later, *of_tools])
    patterns = _AFTERWARDS, _ROW_NUMBERS, _BOOKKEEPING
    excluded = {name for name in names if among(name, usual)}
    excluded |= {name for name in names if any(pattern.fullmatch(words(name)) for pattern in patterns)}
    # pandas numbers an index's unnamed levels from 0. Without that one, `level_1` may be a measurement.
    return excluded | {name for name in names if re.fullmatch(r"level_\d", name) and "level_0" in names}


def successors(name: str, root: str) -> list[str]:
    """The keys of the usual names for what follows an observation. `root` is the list that it is an entry of."""
    stem = key(root)
    entry = key(name[len(root) :])
    forms = [f"next{stem}", f"{stem}next", f"{stem}prime", f"{stem}'", f"{stem}′", f"{stem}tp1"]
    if stem in ("s", "obs", "observation", "state"):
        forms.append(f"new{stem}")
    if stem == "s":
        forms.append("sp")
    numbered = re.fullmatch(r"(s|obs|observations?|state)(\d+)", stem)
    if numbered:
        forms += [form + numbered[2] for form in successors(numbered[1], numbered[1])]
    return [form + entry for form in forms]
