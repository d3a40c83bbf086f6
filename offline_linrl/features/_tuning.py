"""The tuned constants of the features and of their solvers. Those of the learners are in `_engine/tuning.py`."""

# Which features.
RECURRING_NOVELTY = 0.05  # Values recur if fewer than this share of the rows have one that no other row has.
FEW_STATES = 32  # So many states get one-hot features, however seldom they recur.
MAX_LEVELS = 12  # So many values, or actions, are told apart one by one. A column with more counts as a number.

# Kernels.
BANDWIDTH = 2.0  # In median distances between landmarks. A wide kernel with a learned ridge beats a narrow one.
METRIC_FLOOR = 3e-3  # Of a metric's mean squared weight, so that an input that has faded can come back.
METRIC_MIXING = 0.9  # The share of the gradients' correlations that the values' metric keeps.
METRIC_POWER = 0.35  # Of the gradients' outer product, for landmarks. More fades inputs that are seldom needed.
LEAST_RIDGE = 1e-2  # For features of norm about 1. Less would blow up directions that are barely seen.

# Leaves.
LEAF_DEPTH = 3  # The most conditions of a leaf.
BOOSTING_RATE = 0.5  # The trees only propose leaves, whose weights are fitted anew. So few and bold ones serve.
LEAF_PRIOR_ROWS = 20.0  # Imaginary rows at 0 in a leaf. Fewer let outliers draw the splits.
