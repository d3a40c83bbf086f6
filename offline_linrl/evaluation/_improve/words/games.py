"""The three texts of a game's result: the verdict, its reason, and the notes."""

from offline_linrl._engine import tuning
from offline_linrl._spaces.players import Players
from offline_linrl._util.text import number
from offline_linrl.evaluation._improve.splitting import Split
from offline_linrl.evaluation._improve.verdict.games import Comparison, GameVerdict
from offline_linrl.evaluation._improve.words.explanation import NOT_SHOWN, Explanation
from offline_linrl.evaluation._offpolicy.adjustments import past
from offline_linrl.evaluation._offpolicy.inputs import log_warnings

_INEXACT = (
    "The states do not recur and no features are known to be exact, so a better reply may have been missed. That is "
    "why no strategy can be shown harder to exploit."
)
_TOGETHER = (
    "The players' actions go together more than the observations explain, so one may have seen the other's, or both "
    "something unrecorded. Nothing can be shown until that is a column. If they took turns, log a row for each move."
)


def explain_game(verdict: GameVerdict, split: Split, confidence: float) -> Explanation:
    players = split.test._header.spaces.players
    notes = [*log_warnings(split.test), *split.notes, *_notes(verdict, players)]
    return Explanation(
        verdict=_headline(verdict, players, confidence),
        reason=_reason(verdict, split.test.n_episodes),
        notes=tuple(dict.fromkeys(notes)),
    )


def _gain(comparison: Comparison) -> str:
    gain = comparison.answer.gain
    bound = "and at least" if gain.lower > 0 else "but it could be as low as"
    return f"{number(gain.mean)} an episode, {bound} {number(gain.lower)}"


def _headline(verdict: GameVerdict, players: Players, confidence: float) -> str:
    name, opponent = players.names[verdict.side], players.names[1 - verdict.side]
    level = f"at {confidence * 100:g}% confidence"
    earns_more = verdict.earnings.answer.shown
    if verdict.safety.answer.shown:
        also = "and it earns" if earns_more else "though not shown to earn"
        return (
            f"Better than the logged strategy of {name!r} {level}: harder to exploit, {also} more against the logged "
            f"{opponent!r}."
        )
    is_hidden = verdict.obstacles.hidden_information is not None
    headline = "Improvement not shown: the game has hidden information." if is_hidden else NOT_SHOWN
    if earns_more:
        proviso = " when it sees both players' observations" if is_hidden and players.paired else ""
        headline += f" It earns more against the logged {opponent!r} {level}{proviso}, but may be easier to exploit."
    return headline


def _reason(verdict: GameVerdict, n_episodes: int) -> str:
    reason = f"On {n_episodes:,} held-out episodes, the estimated gain against "
    if verdict.obstacles.hidden_information:
        reason += f"the logged opponent is {_gain(verdict.earnings)}."
    else:
        reason += (
            f"a best reply is {_gain(verdict.safety)}. Against the logged opponent it is {_gain(verdict.earnings)}."
        )
    if verdict.obstacles.too_few_episodes:
        reason += f" The test needs {tuning.ENOUGH_SAMPLES} independent episodes. Log more."
    return reason


def _notes(verdict: GameVerdict, players: Players) -> list[str]:
    obstacles = verdict.obstacles
    notes = []
    if obstacles.hidden_information:
        notes.append(obstacles.hidden_information)
    if obstacles.players_chose_together:
        notes.append(_TOGETHER)
    if obstacles.inexact_features and not obstacles.hidden_information:
        notes.append(_INEXACT)
    of_agent = _without_remedy(verdict.earnings.notes)
    of_exploiter = [note for note in _without_remedy(verdict.exploiter_earnings.notes) if note not in of_agent]
    return [
        *notes,
        *of_agent,
        _exploiter_note(verdict, players),
        *(f"For the exploiter: {note[0].lower()}{note[1:]}" for note in of_exploiter),
    ]


def _without_remedy(notes: tuple[str, ...]) -> list[str]:
    """A game's agents take no history, so they are not told to."""
    return [note for note in notes if note != past.REMEDY]


def _exploiter_note(verdict: GameVerdict, players: Players) -> str:
    opponent = players.names[1 - verdict.side]
    note = f"The exploiter gains {_gain(verdict.exploiter_earnings)}, if {opponent!r} goes on as logged."
    if verdict.obstacles.hidden_information:
        return note
    risk = verdict.exploiter_risk
    outcome = "cost" if risk.cost else "return"
    worst = risk.upper if risk.cost else risk.lower
    return (
        f"{note} Against a best reply its {outcome} is about {number(risk.mean)}, where the agent's is "
        f"{number(verdict.safety.answer.new.mean)}, and could be {number(worst)}."
    )
