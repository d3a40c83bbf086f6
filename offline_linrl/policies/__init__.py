"""What a policy is, and the simple ones.

Wherever a policy is wanted, you may pass an agent, one of the classes here, a function `obs -> action`, or
any object with `action_probabilities(obs)` or `act(obs)`. Functions and methods that have a parameter named
`step` or `mask` are given it. A model with `predict`, as in Stable-Baselines3, d3rlpy or scikit-learn, is a policy too.
"""

from offline_linrl.policies._base import Policy
from offline_linrl.policies._simple import EpsilonGreedy, Table, Uniform

__all__ = ["EpsilonGreedy", "Policy", "Table", "Uniform"]
