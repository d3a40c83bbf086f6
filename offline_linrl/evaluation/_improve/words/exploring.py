"""How much exploring the next log needs, where this one leaves the verdict open."""

import numpy as np

from offline_linrl._util.text import number
from offline_linrl.evaluation._estimate import Estimate, critical_t
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Diagnostics

_POWER = 0.8  # The chance of showing a gain that is there, for which the sizes of logs are advised.
_EXPLORING_SHARE = 0.2  # Of the next log's decisions. The advice is given for this share.


def errors_for_power() -> float:
    """By how many standard errors a gain must exceed the test's margin, to be shown with that power."""
    from scipy.special import ndtri

    return float(ndtri(_POWER))


def rounded(episodes: float) -> str:
    """A number of episodes, to two significant digits."""
    return f"{float(f'{episodes:.2g}'):,.0f}"


def exploring_advice(diagnostics: Diagnostics, gain: Estimate) -> list[str]:
    """A note if the log often tries some action less than half as much as exploring would, and else none.

    The figures are for a new policy that departs from the next log's agent in just those decisions. Each of them is
    then checked by one of A − 1 other actions, with the chance share / (A − 1), and half of that log is held out.
    """
    rows = diagnostics.rows
    share = _EXPLORING_SHARE
    n_other_actions = diagnostics.dataset._header.spaces.n_actions - 1
    if not n_other_actions:
        return []
    chance = share / n_other_actions
    unexplored = float(np.average(rows.rarest < chance / 2, weights=diagnostics.weights))
    if unexplored < share:
        return []
    advice = (
        f"In {unexplored:.0%} of the decisions, the log seldom or never tries some action. More of the same may not "
        f"tell, so make the next log with ol.explore(agent, {share:g}) (recommend --explore {share:g})."
    )

    noise = max(np.average(rows.residuals**2, weights=diagnostics.weights), 0.0)
    variance = 2 * diagnostics.decisions_per_episode * unexplored * noise * (1 / chance + 1 / (1 - share))
    standard_errors = critical_t(gain.confidence, 10**6) + errors_for_power()
    n_episodes = 2 * gain.episodes
    detectable = standard_errors * np.sqrt(variance / n_episodes)
    if not detectable > 0:
        return [advice]
    size = number(float(f"{detectable:.2g}"))
    advice += f" About {rounded(n_episodes)} such episodes would show a gain of {size} or more"
    if gain.standard_error < gain.mean < detectable:
        advice += f", and {rounded(standard_errors**2 * variance / gain.mean**2)} one of the estimated size"
    return [f"{advice}."]
