"""Which estimate suits a log, and on which features."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from offline_linrl._engine.behavior.logged import probabilities_see_more
from offline_linrl._engine.representation.metric import has_few_inputs
from offline_linrl._engine.rows.sample import DatasetSample
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._views import dequantised
from offline_linrl.evaluation._offpolicy.models.folds import FOLDS
from offline_linrl.evaluation._offpolicy.models.nuisance import Models
from offline_linrl.features import Learned


class Plan(NamedTuple):
    method: str
    why: str = ""
    needs_own_features: bool = False


def automatic_plan(models: Models, whole: Dataset, given: bool, markov: bool) -> Plan:
    """What method="auto" stands for. `whole` has all the episodes at hand."""
    spaces, features = models.problem.spaces, models.problem.features
    if spaces.game:
        return Plan("fqe", "fitted Q evaluation, as for any game")
    if not markov:
        reason = "some of the state is hidden"
    elif features._approximate or spaces.amounts:
        reason = "no features are known to be exact"
    elif models.logged and probabilities_see_more(whole):
        reason = "the log saw more than the states show"
    elif features._form == "diagonal":
        return Plan("fqe", "fitted Q evaluation, because the states are finite and recur")
    else:
        return Plan("fqe", "fitted Q evaluation, because the features are declared to be exact")
    if models.dataset.n_episodes < 2 * FOLDS:
        return Plan("fqe", "fitted Q evaluation, because the episodes are too few to cross-fit")
    source = "the logged probabilities" if models.logged else "a model of the logged policy"
    keeps_features = given and features._approximate and markov
    return Plan("dr", f"doubly robust and cross-fitted, with {source}, because {reason}", not keeps_features)


def with_own_features(models: Models, ignored: Sequence[int]) -> Models:
    """Learned ones, of all but the `ignored` columns.

    Whether steps can be pooled is tested on the generic features, if those tell the states apart.
    """
    pool_steps = models.pooled if has_few_inputs(models.problem) else models.pool_steps
    dataset = dequantised(models.dataset)
    problem = models.problem.on(dataset)
    features = Learned._ignoring(ignored)._fit(problem.spaces, DatasetSample(problem.dataset))
    return replace(models, dataset=dataset, problem=problem.under(features), pool_steps=pool_steps)
