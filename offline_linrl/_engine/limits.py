"""Sizes and tolerances. More rows, features or rounds would cost time and memory, and fewer can cost returns."""

# Samples, for all that is not a sum over the rows.
VERDICT_ROWS = 150_000  # For a verdict's models of the values, and for its checks.
SAMPLE_ROWS = 50_000  # For learning features, and for models of the behavior policy.
SMALL_SAMPLE = 12_000  # For rough models, and for searches whose time grows faster than the rows.
PROBES = 1000  # The states at which gradients are averaged, or the episodes that are compared in pairs.
SAMPLE_VALUES = 2**22  # A sample has fewer rows if they hold more numbers than this.

# Features.
FINE_LANDMARKS = 800  # For a behavior policy to act by. Values, which are smoother, get half as many.
FEW_TARGETS = 4  # The most that a metric is learned from, or that a test probes with.
SCREENED_PAIRS = 500  # Of inputs, that are tested for an effect that neither has alone.

# Pooled backward passes, by whether the features are approximate. Those cannot repay as much exactness.
SETTLED = {True: 1e-3, False: 1e-6}  # The relative change of the weights at which a pass stops.
PASS_WORK = {True: 30_000_000, False: 1_000_000_000}  # Or after so many pairs × actions × backups × value functions.
LONG_PASS = 2_000_000  # Beyond so many rows × steps, a pass on learned features
LONG_PASS_FEATURES = 80  # takes no more than so many in each set.

# The search for the best amounts. Saved agents read these as they act.
SEARCH_GRID = 13, 5  # Points along each amount, for one and for two.
SEARCH_ROUNDS = 3  # Each makes the best amount four times as precise.

# Budgets.
UNSPENT = 0.01  # The share of a budget that the search may leave unspent.
OVERSPENT = 0.1  # A budget holds if the spend's whole interval ends within this share above it.

PROBABILITY_SLACK = 0.02  # By this share, logged propensities may miss the logged actions, as rounded ones do.
TREE_DEPTH = 8  # The most that may be asked of a readable tree.
