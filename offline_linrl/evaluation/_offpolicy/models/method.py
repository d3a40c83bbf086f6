"""Which method suits a log, and on which features."""

from typing import Any, NamedTuple

from offline_linrl._engine.behavior.logged import fault_in_probabilities, has_probabilities, probabilities_see_more
from offline_linrl._util import InputError
from offline_linrl.agents import agents_in
from offline_linrl.data._dataset import Dataset
from offline_linrl.evaluation._offpolicy.models.folds import FOLDS
from offline_linrl.evaluation._offpolicy.models.nuisance import NuisanceModels
from offline_linrl.features import FeatureMap
from offline_linrl.features._catalog import as_features


class Method(NamedTuple):
    """A method other than "auto". If that chose it, `why` gives the reason."""

    name: str
    why: str = ""
    learns_features: bool = False  # Whether the values are fitted on features that are learned for the estimate.


def automatic_method(models: NuisanceModels, whole_log: Dataset, user_chose_features: bool, markov: bool) -> Method:
    """What method="auto" stands for: fitted Q evaluation where that is exact, and else the doubly robust score."""
    spaces, features = models.problem.spaces, models.problem.features
    if spaces.game:
        return Method("fqe", "fitted Q evaluation, as for any game")
    if not markov:
        reason = "some of the state is hidden"
    elif features._approximate or spaces.amounts:
        reason = "no features are known to be exact"
    elif models.uses_logged_probabilities and probabilities_see_more(whole_log):
        reason = "the log saw more than the states show"
    elif features._form == "diagonal":
        return Method("fqe", "fitted Q evaluation, because the states are finite and recur")
    else:
        return Method("fqe", "fitted Q evaluation, because the features are declared to be exact")
    if models.dataset.n_episodes < 2 * FOLDS:
        return Method("fqe", "fitted Q evaluation, because the episodes are too few to cross-fit")
    source = "the logged probabilities" if models.uses_logged_probabilities else "a model of the logged policy"
    keeps_features = user_chose_features and features._approximate and markov
    why = f"doubly robust and cross-fitted, with {source}, because {reason}"
    return Method("dr", why, learns_features=not keeps_features)


def check_log_suits(method: str, dataset: Dataset) -> None:
    header = dataset._header
    if header.transitions and not header.starts:
        raise InputError(
            "A policy's value depends on where episodes start, but these transitions do not show that. Read them "
            "with start_states= (--start-states), or name a column that flags first rows with start= (--start). "
            "`fit` needs neither."
        )
    if method not in ("wpdis", "dr"):
        return
    if header.transitions:
        raise InputError('Importance sampling needs whole episodes, but these are transitions. Use method="auto".')
    if not has_probabilities(dataset):
        raise InputError(
            "Importance sampling needs the probability of each logged action, but the dataset has none. Use "
            'method="auto", which needs none, or log them (behavior_probabilities).'
        )
    if fault := fault_in_probabilities(dataset):
        raise InputError(f'{fault} Correct it, or use method="auto".')


def features_of(policy: Any, features: Any = None) -> FeatureMap | None:
    """These features, or else those that the policy's agent was given. None stands for the dataset's."""
    of_agents = (agent.features for agent in agents_in(policy) if agent._uses_dataset_features)
    return as_features(features) or next(of_agents, None)


def features_to_judge_on(policy: Any, dataset: Dataset, method: str, features: Any = None) -> FeatureMap | None:
    """An agent's features may hide what drove the log. So for one agent, "auto" does not take them over."""
    if method == "auto" and not dataset._header.spaces.game:
        return as_features(features)
    return features_of(policy, features)


def pooling_of(agent: Any) -> bool | str:
    """`pool_steps` for a verdict on an agent. If it found that the steps differ, that stands."""
    return "auto" if getattr(agent, "chosen_", {}).get("pool_steps", True) else False
