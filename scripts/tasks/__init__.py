"""Simulated tasks. Each makes logs, and tells what a policy is truly worth.

The tasks of the quality benchmark have the same few members:

- `title`, for a table's row;
- `log(seed)`, a dataset of the behavior policy;
- `score(policy)`, a policy's mean return, and `trials`, the number of episodes behind it;
- `behavior_value(log)`, the behavior policy's mean return.

The order of a task's random draws is part of it: a change there changes every figure in docs/benchmarks.md.
"""

SCORING_SEED = 10**6  # No log has this seed, and all policies meet the same luck.
