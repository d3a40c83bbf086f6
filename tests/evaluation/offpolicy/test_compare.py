"""Paired differences, and the report's breakdown of a gain, against known values."""

import re

import numpy as np
import pandas as pd
import pytest

import offline_linrl as ol


def table(n=6000, seed=0):
    """Treating adds 1 in the north and takes 0.5 in the south, beside a large effect of the weight."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"region": rng.choice(["north", "south"], n), "weight": rng.integers(4, size=n)})
    treated = rng.random(n) < 0.3 + 0.1 * frame.weight
    effect = treated * np.where(frame.region == "north", 1, -0.5)
    return frame.assign(
        action=np.where(treated, "treat", "wait"), reward=10 * frame.weight + effect + rng.normal(0, 0.5, n)
    )


DATA = ol.read_log(table(), observations=["region", "weight"], horizon=1)
TREE = {"column": "region", "in": ["north"], "yes": {"action": "treat"}, "no": {"action": "wait"}}


@pytest.mark.parametrize(
    ("a", "b", "truth"),
    [
        ("treat", "wait", 0.25),
        (TREE, "treat", 0.25),
        (lambda row: "treat" if row["region"] == "north" else "wait", "logged", 0.3875),
        ("logged", "wait", 0.1125),
    ],
)
def test_the_interval_is_paired_and_holds_the_truth(a, b, truth):
    found = ol.compare(a, b, DATA)
    assert (
        found.lower
        < truth
        < found.upper
        < found.lower + 0.12
        < found.lower + ol.estimate_value(lambda row: "treat", DATA).standard_error
    )


def test_the_same_policy_and_costs():
    same = ol.compare("treat", lambda row: "treat", DATA)
    assert (same.lower, same.upper) == (0, 0)
    found = ol.compare("treat", "wait", ol.read_log(table(), cost="reward", horizon=1))
    assert found.cost
    assert found.lower < 0.25 < found.upper


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("cure", "must lie in"),
        ({"column": "region"}, "A node must be"),
        (TREE | {"column": "town"}, "asks about 'town'"),
        ("logged", "besides"),
    ],
)
def test_bad_rules(rule, message):
    with pytest.raises(ol.InputError, match=message):
        ol.compare(rule, "logged", DATA)


def test_the_reports_subgroups_and_downside(tmp_path):
    frame = table(20_000).assign(reward=lambda rows: rows.reward - 10 * rows.weight)
    ol.improve(ol.read_log(frame, horizon=1), confidence=0.999).save_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    for region, truth in (("north", 0.55), ("south", 0.225)):
        low, high = re.search(rf">{region} \(\d+%\).*?<span>\S+ \((\S+) to (\S+)\)", page).groups()
        assert float(low) < truth < float(high) < float(low) + 0.15
    threshold, chance = map(float, re.search(r"of (\S+) or less bad.*?about (\S+)%", page).groups())
    outcomes = np.random.default_rng(0).normal([[1], [0]], 0.5, (2, 10**5))
    assert chance == pytest.approx(100 * np.mean(outcomes <= threshold), abs=1)
