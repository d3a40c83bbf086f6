"""How much exploring the next log needs, where this one leaves the verdict open."""

import numpy as np

from offline_linrl._util.text import number
from offline_linrl.evaluation._estimate import Estimate, quantile
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Evidence

POWER = 0.84  # The normal quantile that gives four chances in five of showing a gain that is there.
_SHARE = 0.2  # Of exploring, that the advice is given for.


def rounded(episodes: float) -> str:
    return f"{float(f'{episodes:.2g}'):,.0f}"


def exploring_advice(evidence: Evidence, gain: Estimate) -> list[str]:
    """None unless the log often tries some action less than half as much as exploring would.

    The figures are for a new policy that departs from the next log's agent in just those decisions. Each of them is
    then checked by one of A − 1 other actions, with the chance share / (A − 1), and half of that log is held out.
    """
    rows, others = evidence.rows, evidence.dataset._header.spaces.n_actions - 1
    if not others:
        return []
    chance = _SHARE / others
    thin = float(np.average(rows.rarest < chance / 2, weights=evidence.weights))
    if thin < _SHARE:
        return []
    noise = max(np.average(rows.residuals**2, weights=evidence.weights), 0.0)
    variance = 2 * evidence.decisions * thin * noise * (1 / chance + 1 / (1 - _SHARE))
    errors = quantile((1 + gain.confidence) / 2, 10**6) + POWER
    advice = (
        f"In {thin:.0%} of the decisions, the log seldom or never tries some action. More of the same may not tell, so "
        f"make the next log with ol.explore(agent, {_SHARE:g}) (recommend --explore {_SHARE:g})."
    )
    episodes = 2 * gain.episodes
    visible = errors * np.sqrt(variance / episodes)
    if not visible > 0:
        return [advice]
    advice += f" About {rounded(episodes)} such episodes would show a gain of {number(float(f'{visible:.2g}'))} or more"
    if 0 < gain.mean < visible and gain.mean > gain.standard_error:
        advice += f", and {rounded(errors**2 * variance / gain.mean**2)} one of the estimated size"
    return [f"{advice}."]
