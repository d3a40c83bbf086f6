"""The tuned constants of the learners and the verdict: those of which both more and less can do harm.

Those of the features are in `features/_tuning.py`. Sizes that only cost time are in `limits.py`. The paper's agents use
none of them.

Saved agents read CLEAR, RARE_SHARE, SUPPORTED_SHARE, POLYNOMIAL_DECAY and the games' constants as they act. To change
one of those, store it with the agent first.
"""

# What counts as evidence.
CLEAR = 3.0  # Standard errors, from which a difference is acted on.
CERTAIN = 5.0  # The same, where a false alarm would refuse a log or discard much of it.
FALSE_ALARM = 0.01  # The chance that a check finds a fault where there is none. More refuses real gains.
EVIDENCE = 3.0  # The log Bayes factor from which a target counts as depending on the state.
LEAST_EFFECT = 0.002  # Of a target's variance. A history or a step that explains less may only show misfit.
FEW_SAMPLES = 5  # Fewer rows or episodes support no advice and no estimate.
ENOUGH_SAMPLES = 20  # From so many, a mean is taken to be normal, and an action to be well tried.
HELD_OUT_FOLDS = 4  # One of so many is held out to judge a model. More leave more rows to learn from, fewer to judge.

# The behavior policy.
RARE_SHARE = 0.1  # Of the usual action's chance. A rarer action's advantage fades, and it has no say in the mode.
RAREST_ACTION = 0.01  # Of an even share. An action with a lower estimated propensity is outside the data.
SUPPORTED_SHARE = 0.006  # Of the logged amounts. A histogram's bin that holds less is outside the data.
LEAST_SCALE = 0.2  # Of the mean: a floor under a spread that is fitted state by state.
TREE_LEAVES = 16  # Of each boosted tree in the propensity model: rules on several columns against noise.

# Which learner. The anchored one is safer, and the exact one gains more where the log covers the actions.
STEERING = 5.0  # Nats in an episode, from which a log counts as keeping away from some actions' consequences.
FEW_INPUTS = 6  # Rows can cover a space of so many inputs.
LOOK_AHEAD = 20  # The steps that a trace or a rough backward pass spans. A longer horizon counts as long.
LONG_HORIZON = 200  # The most steps that pooled values look ahead: late rewards against noise.
MISFIT_OF_POOLING = 0.02, 0.05  # LEAST_EFFECT under approximate features, for the reward and for the next state.

# Learning the features.
METRIC_ROUNDS = 2  # More sharpen a metric, and its noise.
COARSE_BINS = 6  # Of an input or an amount. More see finer shapes, with less power.
SCREENING_DISCOUNT = 0.8  # Nearer 1 sees later outcomes, under more noise.
POLYNOMIAL_DEGREES = {1: 6, 2: 4, 3: 3}  # By the number of amounts. More amounts leave rows too thin for a search.
POLYNOMIAL_DECAY = 0.6  # A polynomial's size for each degree. Less smooths more.

# The exact learner.
EXACT_RIDGE = 1e-3  # Of the weakest feature's mean square: more would bias features that can fit exactly.
RADIUS = {True: 0.25, False: 0.4}  # Standard errors to subtract, by whether features are learned, and so shrunk.
DOUBT = 0.15  # Imaginary rows at the worst value. More shuns long paths.
TRUST_EPISODES = 1000  # Over the episodes: the most trust in the log's habits. More suits skill, and less a bad habit.
LEARNED_TRUST = 0.5  # The same on learned features, which share rows between states however few the episodes are.
AMOUNT_LEAN = 0.02  # Keeps to the usual amounts where all look alike. Less strays to where a verdict is least sure.
SHRINKAGE = 0.05  # The share of the empirical Bayes pull to a state's mean. All of it would blur small, real gaps.
SOFTNESS = 0.8  # Times the squared share of the horizon that episodes do not reach, where greedy backups run wild.
VARIANCE_PRIOR_ROWS = 2.0  # The pull from a local variance to the pooled one. Less trusts two lucky rows.

# The anchored learner.
REACH = 15.0  # Over the root of the log's steering: the most tilt. More gains on poor logs, and topples good ones.
IMPROVEMENTS = 6  # Rounds of policy iteration: the same trade.
VALUE_RIDGE = 0.3  # Neighbouring rows share their returns, so marginal likelihood would choose too little.
BEST_STYLES = 0.9  # The quantile of the episodes' promise that counts as the best.
STYLE_MARGIN = 0.5  # Episodes stay if their promise is within so many deviations of luck from it.

# Both the anchored learner and the verdict read these. Changing one needs the benchmarks of both.
HIGHEST_RATIO = 2.0  # Truncates importance ratios in V-trace, and self-normalisation in a score: bias against noise.
NOISE_RIDGE = 10.0  # Of regressions with very noisy targets: squared residuals, and importance weights.

# Games.
GAME_ANCHOR = 2.5  # Spreads of the payoffs, times their unknown share. More stays safer on thin logs, and gains less.
GAME_BLUR = 2.0  # Standard errors within which any reply may be the best. Less fits one lucky reply at others' cost.
GAME_RADIUS = 0.5  # Standard errors to subtract from payoffs and values. More shuns all that was seldom seen.
GAME_LEAN = 1e-3  # The weight of the logged opponent: enough to choose among strategies that are equally safe.

# Verdicts.
NEAR_LOG_SHARE = 0.2  # Of the chance of error, kept for the policy that stays nearer the log.
WINDOW_SHARE = 0.3  # Of a normal log, that counts as near a policy that plays its centre: noise against smoothing.
POOR_OVERLAP = 0.1  # Weights worth less than this share of the rows are not multiplied further, and draw a note.
PERIODS = 20  # Stretches of the log that are compared: more see faster change, under more noise.
NEIGHBOURS = 10  # Of a row, in the search for a bias that both models miss. Fewer lie nearer, and are noisier.
NEIGHBOUR_FACTOR = 10  # How many times over the bias that this search sees is charged.
