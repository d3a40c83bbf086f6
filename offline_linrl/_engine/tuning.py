"""Every constant that was tuned rather than derived, with what it trades off. The paper's agents use none.

Saved agents read TILT_RADIUS, RARE_SHARE, SUPPORTED_SHARE and RARE_ACTION as they act. To change one, store it first.
"""

# Regression.
ONE_HOT_RIDGE = 1e-7  # Only keeps unseen pairs finite.
EXACT_RIDGE = 1e-3  # Of the weakest feature's mean square: more would bias features that can fit exactly.
APPROXIMATE_RIDGE = 1e-2  # These have a known scale. Less lets directions that are barely seen blow up.

# Pooled passes. In both, more exactness costs time; `approximate` features cannot repay as much of it.
SETTLED = {True: 1e-3, False: 1e-6}  # The relative change of the weights at which a pass stops.
PASS_WORK = {
    True: 30_000_000,
    False: 1_000_000_000,
}  # Or it stops after so many pairs × actions × backups × value functions,
LEAST_BACKUPS = 40  # but not before so many.
POOLING_ROWS = 60_000  # The sample for the test of pooling on approximate features: time against small differences.

# Weights.
VARIANCE_PRIOR_ROWS = 2.0  # The pull from a local variance to the pooled one. Less trusts two lucky rows.
VARIANCE_FLOOR = 0.005  # Of the pooled variance, and its inverse is the ceiling: bounds any one row's weight.

# Which learner. The anchored one is safer, and the exact one gains more where the log covers the actions.
STEERING = 5.0  # Nats in an episode, from which a log counts as keeping away from some actions' consequences.
SEARCHED_AMOUNTS = 3  # With more, rows are too thin in a state's box of actions for a search.
SEARCHED_STEPS = 30  # Over more, a search's errors compound, unless the inputs are few.

# The exact learner.
RADIUS = {True: 0.25, False: 0.4}  # Standard errors to subtract, by whether features are learned, and so shrunk.
DOUBT = 0.15  # Imaginary rows at the worst value. More shuns long paths.
TRUST_EPISODES = 1000  # Over the episodes: the most trust in the log's habits. More suits skill, and less a bad habit.
LEARNED_TRUST = 0.5  # The same on learned features, which share rows between states.
AMOUNT_LEAN = 0.02  # Enough to choose among amounts that look alike.
WORST_TARGET_ROWS = 20  # With fewer, the worst target seen says little of the worst there is.
SHRINKAGE = 0.05  # The share of the empirical Bayes pull to a state's mean. All of it would blur small, real gaps.
MAX_SHRINKAGE_ROWS = 20.0  # Where actions look alike, more would drown the data.
SOFTNESS = 0.8  # Times the squared share of the horizon that episodes do not reach, where greedy backups run wild.
CLEAR_GAIN = 3.0  # Standard errors of fitted gain, below which it plays as the log does. More forgoes small gains.
DISAGREEMENT = 2.5  # Standard errors from which earlier rows count as mattering. Less follows noise.

# The anchored learner.
TILT_RADIUS = 3.0  # Standard errors in the temperature. Less follows noise.
REACH = 15.0  # Over the root of the log's steering: the most tilt. More gains on poor logs, and topples good ones.
TRACE = 0.95  # V-trace's λ: the bias of the values against the noise of the returns.
HIGHEST_RATIO = 2.0  # Of the policy's chance of an action to the log's: the same trade.
IMPROVEMENTS, BACKUPS = 5, 8  # Of the policy, and of its values before each. More cost time.
VALUE_RIDGE = 0.3  # Neighbouring rows share their returns, so marginal likelihood would choose too little.
LONG_HORIZON = 200  # The most steps that pooled values look ahead: late rewards against noise.
BEST_STYLES, STYLE_MARGIN = 0.9, 0.5  # Episodes stay if within so many deviations of luck from this quantile.

# Landmarks, and the model of the behavior policy.
VALUE_LANDMARKS, BEHAVIOR_LANDMARKS, FEW_LANDMARKS = 400, 800, 200  # Detail against time. Few serve for checks.
LANDMARK_ROWS, LANDMARK_INPUTS, LANDMARK_ROUNDS = 15_000, 200, 2  # Of learning their metric, at a cost in time.
RARE_SHARE = 0.1  # Of the usual. A rarer action's advantage fades, and a rarer offset has no say in the mode.
LEAST_SCALE = 0.2  # Of the mean: a floor under a spread that is fitted state by state.
NOISE_RIDGE = 10.0  # Of the regression of squared residuals, which are noisy themselves.
HISTOGRAM_KNOTS = 8  # More follow clipped noise more closely, on fewer rows each.

# Budgets.
UNSPENT = 0.01  # The share of a budget that may stay unspent. Less costs rounds, and then draws among more cases.
OVERSPENT = 0.1  # A budget holds if the spend's whole interval ends within this share above it.

# Games.
GAME_CAUTIONS = {"balanced": 1.0, "wary": 2.0, "none": 0.0}
GAME_ANCHOR = 2.5  # Spreads of the payoffs, times their unknown share. More stays safer on thin logs, and gains less.
GAME_BLUR = 2.0  # Standard errors within which any reply may be the best. Less fits one lucky reply at others' cost.
GAME_RADIUS = 0.5  # Standard errors to subtract from payoffs and values. More shuns all that was seldom seen.
GAME_LEAN = 1e-3  # The weight of the logged opponent: enough to choose among strategies that are equally safe.
GAME_DOUBT = 1.0  # Imaginary rows at the worst return in a guarantee, since a rare reply may have been lucky.
COLLUSION_CHANCE = 1e-3  # That players who chose independently are taken not to have.

# Amounts.
SEARCH_GRID = 13, 5  # Points along each amount, for one and for two. More find narrower peaks, in more time.
SEARCH_ROUNDS = 3  # Each makes the best amount four times as precise.
SEARCH_FLOATS = 300  # What a state's grid takes in memory.
SEARCH_WORK = 1_000_000  # Beyond this many rows times steps times amounts, backups take the grid's maximum as it is.
AMOUNT_LEVELS = 5  # One amount is cut into so many actions, to learn which columns matter and whether to pool.
AMOUNT_FEATURES = 200  # In each set. The search reads them once a state, so that long tasks can afford them too.
SUPPORTED_SHARE, SUPPORTED_ROWS = 0.006, 4  # The least in a bin of offsets, for its amounts to be chosen.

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
BEHAVIOR_ROWS, BEHAVIOR_CELLS = 40_000, 4_000_000  # The sample, in rows and in rows times actions.
BEHAVIOR_EVIDENCE = 3.0  # The log Bayes factor from which the log counts as looking at the state.
RARE_ACTION = 0.1  # Of the likeliest action's probability. Only a rarer one can count as never tried.
TREE_ACTIONS = 12  # Boosted trees are grown for each action, so for no more than these.

# Readable trees.
TREE_DEPTH = 8  # The most that may be asked for.
SHOWN_ROWS = 5  # Advice that rests on fewer logged rows is neither put in a leaf nor shown in a report.

# Verdicts.
VERDICT_EPISODES = 20  # The interval is asymptotic, so fewer held-out episodes can show nothing.
KEEP_TO_LOG_ROWS = 20  # The rows behind an action under `keep_to_log`: gain against leaving the held-out data.
NEAR_LOG_SHARE = 0.2  # Of the chance of error, kept for the policy that stays nearer the log.
VERDICT_ROWS = 150_000  # The most that the models are fitted on, and that the checks read: time against bias.
MODEL_WORK = 15_000_000  # The most rows times actions times steps in those models' backward pass.
TREE_LEAVES = 16  # Of each boosted tree in the model of the propensities: rules on several columns against noise.
TREE_CHECK_FOLDS = 7  # One row in so many checks those trees.
RAREST_ACTION = 0.01  # Of an even share. An action with a lower estimated probability is outside the data.
WINDOW_SHARE = 0.3  # Of a normal log, that counts as near a policy that plays its centre: noise against smoothing.
POOR_OVERLAP = 0.1  # Weights worth less than this share of the rows are not multiplied further, and draw a note.
VISIT_RIDGE = 10.0  # Of the ratio of a policy's visits to the log's, fitted to uneven weights: noise against bias.
RENORMALISATION = 2.0  # The most by which a step's weights are scaled up to their due total.
FALSE_ALARM = 0.01  # The chance that a check finds a fault where there is none. More refuses real gains.
PERIODS = 20  # Stretches of the log that are compared: more see faster change, under more noise.
NEIGHBOURS = 10  # Of a row, in the search for a bias that both models miss. Fewer lie nearer, and are noisier.
NEIGHBOUR_ROWS = 12_000  # The sample for that search, whose time grows with its square.
NEIGHBOUR_FACTOR = 10  # How many times over the bias that it sees is charged.
PROBABILITY_ERRORS, PROBABILITY_SLACK = 5.0, 0.02  # From which logged probabilities are wrong, not unlucky or rounded.
EFFECTIVE_EPISODES = 5  # In importance sampling, a step whose weights are worth fewer counts as outside the data.

# Learned features. Their kernel's own constants stand with it, in features/_kernel.py.
METRIC_ROWS = 60_000  # The sample on which a metric is learned: time against finding small effects.
METRIC_ROUNDS = 3  # More sharpens the metric, and its noise.
METRIC_FEATURES = 50  # In each set, while the metric is learned: time against fine detail.
METRIC_FEW_ROWS = 8000  # With no more, twice as many features cost little.
METRIC_LOOK_AHEAD = 20  # Backups in each round: time against columns that only matter much later.
METRIC_STEPS = 4  # The steps whose gradients count. Longer horizons are pooled for this purpose.
GRADIENT_ROWS = 1000  # The states at which gradients are averaged.
LONG_PASS_WORK, LONG_PASS_FEATURES = 2_000_000, 80  # Beyond this many rows times steps, smaller sets save time.
HELD_OUT_FOLDS = (
    4  # One is held out to judge leaves, or a history. More leave more rows to learn from, and fewer to judge.
)
LEAF_SHARES = 0.5, 0.8, 1.0  # Their weights against a kernel that are tried, besides 0. Each costs a fit.
HISTORY_EFFECT = 0.002  # The least share of a target's variance that a history must explain. Less may be mere misfit.
SCREENING_BINS = 6  # More see finer shapes, with less power.
SCREENING_PAIRS, SCREENING_ROWS = 500, 10_000  # Pairs of inputs to try, and on how many rows: time against reach.
SCREENING_CHANCE, SCREENING_CEILING = 2.0, 30.0  # Scores below the first are noise; the second bounds a head start.
SCREENING_CLEAR = 6.0  # A score that chance does not give, even among hundreds of columns.
SCREENING_DISCOUNT = 0.8  # Nearer 1 sees later outcomes, under more noise.
FEW_INPUTS = 6  # So many can be covered by rows, and by Fourier features.
