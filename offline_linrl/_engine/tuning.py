"""Every constant that was tuned rather than derived, with what it trades off. The paper's agents use none."""

# Regression.
ONE_HOT_RIDGE = 1e-7  # Only keeps unseen pairs finite.
EXACT_RIDGE = 1e-3  # Of the weakest feature's mean square: more would bias features that can fit exactly.
APPROXIMATE_RIDGE = 1e-2  # These have a known scale. Less lets directions that are barely seen blow up.
BEHAVIOR_RIDGE = 1.0  # More smooths the logged policy toward even chances; less follows its noise.
SETTLED = 1e-5  # The relative change at which a pooled pass stops. More is faster, and cuts the look-ahead short.

# Weights.
VARIANCE_PRIOR_ROWS = 2.0  # The pull from a local variance to the pooled one. Less trusts two lucky rows.
VARIANCE_FLOOR = 0.005  # Of the pooled variance, and its inverse is the ceiling: bounds any one row's weight.

# The adaptive penalty.
WORST_TARGET_ROWS = 20  # With fewer, the worst target seen says little of the worst there is.
SHRINKAGE = 0.05  # The share of the empirical Bayes pull to a state's mean. All of it would blur small, real gaps.
MAX_SHRINKAGE_ROWS = 20.0  # Where actions look alike, more would drown the data.
GAME_SHRINKAGE_ROWS = 0.1  # The least in a game, where it fills in the replies that were never seen.
LEAN_ROWS = 100  # Frequencies are smoothed as if from at most this many rows, which bounds the lean.

# Candidates, as (radius, doubt, lean, softness); the first is the default. Approximate features err most where data
# is thin and gain from a soft backup. With the others, estimates are unbiased and only noise needs guarding against.
EXACT_CAUTIONS = {"balanced": (0.4, 0.15), "imitative": (1.0, 0.3, 3.0), "bold": ()}
APPROXIMATE_CAUTIONS = {
    "balanced": (0.0, 0.85, 0.0, 0.15),
    "imitative": (0.0, 0.0, 3.0, 1.0),
    "bold": (0.5, 0.03),
    "wary": (0.0, 0.0, 30.0, 1.0),  # Not scored: the last resort.
}
GAME_CAUTIONS = {"balanced": (0.15, 0.02), "wary": (1.0, 0.2)}

# Selection.
SELECTION_EPISODES = 10  # With fewer, held-out scores are noise, and the default is taken.
SELECTION_MARGIN = 2.0  # Standard errors by which to beat the default. Less picks lucky candidates.
IMITATION_MARGIN = 0.5, 11.0  # Imitation may trail by a + b/√episodes errors: the less data, the more the log is worth.
SELECTION_LOOK_AHEAD = 200  # Of pooled passes that only serve to choose: time against far-off rewards.
STATIONARY_FROM = 30  # From this horizon on, a pooled candidate is judged by its first step's policy, to save time.
SELECTION_DOUBT = {True: 0.3, False: 1.0}  # By `approximate`: imaginary rows outside the data, against lucky pairs.
CONCENTRATION = {True: 0.25, False: 0.4}  # The same: how far from even to certain a log must be to count as skilled.

# The test for pooling steps.
POOLING_PROBES = 4  # Random functions of the next state: time against changes that go unseen.
POOLING_STEPS = {True: 10, False: 128}  # By `approximate`: the steps to test, each at the cost of a factorisation.
POOLING_EPISODES = 5  # A step that fewer reach cannot be fitted alone.
# The least bias that counts, as a share of the variance of the reward and of a probe. Approximate features fit any one
# step a little better than all steps, next states above all, even when nothing depends on the step.
POOLING_EFFECT = {True: (0.02, 0.05), False: (0.002, 0.002)}
POOLING_ERRORS = 3.5  # Standard errors of that bias over all steps. Less splits steps that are alike.
POOLING_ONE_STEP = 20, 25  # Times the noise, and times the least effect, for one step alone to count.
POOLING_LUMPINESS = 4  # A few pairs may hold most of a table's noise, which leaves fewer degrees of freedom.

# The model of the logged policy.
TRIED_ROWS = 3  # An action logged this often in a leaf is wholly inside the data there. More widens bounds.
RAREST_ACTION = 1e-4  # The probability of an action that the model missed: bias against variance.
LEAF_ROWS = 20  # Smaller leaves follow sharper rules, and more noise.
SPLIT_GAIN = 12  # How far a cut must beat the best of many chance cuts.

# Verdicts.
VERDICT_EPISODES = 20  # The interval is asymptotic, so fewer held-out episodes can show nothing.
KEEP_TO_LOG_ROWS = 20  # The rows behind an action under `keep_to_log`: gain against leaving the held-out data.
EFFECTIVE_EPISODES = 5  # A step whose importance weights are worth fewer counts as outside the data.
