"""How `improve` prints its result, for people or as JSON."""

from dataclasses import asdict
from typing import Any

import offline_linrl as ol
from offline_linrl._display.terminal import report, say, say_lines, table


def verdict_facts(result: ol.Improvement, budget: float | None, is_tree: bool) -> dict[str, Any]:
    """The result as --json gives it."""
    facts: dict[str, Any] = {"improves": result.improves, "verdict": result.verdict, "reason": result.reason}
    if is_tree:
        facts["rules"] = str(result.agent)
    facts |= {"notes": result.notes, "hidden_cause": result.hidden_cause}
    facts |= {"adjustments": result._adjustment_rows, "effective_sample_size": result.effective_sample_size}
    if result.spend:
        facts |= {"budget": budget, "budget_holds": result.budget_holds, "curve": result.curve.to_dict("records")}
    estimates = ["logged", "estimate", "gain"]
    if result.spend and result.logged_spend:
        estimates += ["spend", "logged_spend"]
    if isinstance(result, ol.GameImprovement):
        facts["hidden_information"] = result.hidden_information
        estimates += ["harder_to_exploit", "earns_more", "exploiter_earns_more", "exploiter_risk"]
    return facts | {name: asdict(getattr(result, name)) for name in estimates}


def _compared_values(result: ol.Improvement) -> dict[str, ol.Estimate]:
    """The logged policy's value and the new agent's, each under its label."""
    if not isinstance(result, ol.GameImprovement):
        return {"logged policy": result.logged, "new agent": result.estimate}
    against_logged_opponent = {
        "logged policy, against the logged opponent": result.earns_more.logged,
        "new agent, against the logged opponent": result.earns_more.new,
    }
    if result.hidden_information:
        return against_logged_opponent
    return {
        "logged policy, against the best reply found": result.logged,
        "new agent, against a best reply": result.estimate,
        **against_logged_opponent,
    }


def print_verdict(result: ol.Improvement, warnings: list[str], files: dict[str, str], is_tree: bool) -> None:
    """`warnings` are those from reading the log, with which the result's notes begin."""
    say(result.verdict)
    say(result.reason)
    for warning in warnings:
        say(f"Warning: {warning}")
    say()
    report({label: str(estimate) for label, estimate in _compared_values(result).items()} | files, as_json=False)
    say()
    if result.spend:
        table(result.curve.to_dict("records"))
        say("If you choose a budget by this table, rely on its last column, which holds for all rows at once.")
        say()
    for note in result.notes[len(warnings) :]:
        say(note)
    if is_tree:
        say_lines(f"\n{result.agent}\n")
    say("The report shows how the bound was reached, and what it assumes.")
