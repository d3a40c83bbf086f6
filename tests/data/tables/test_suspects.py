import numpy as np
import pandas as pd
import pytest

import offline_linrl as ol


def offers(effect, profit, name="z"):
    """A randomised offer changes the chance of a sale by effect(young)."""
    rng = np.random.default_rng(0)
    young, offer = rng.integers(2, size=(2, 6000))
    sale = 1 * (rng.random(6000) < 0.25 + offer * effect(young))
    return pd.DataFrame({"young": young, "action": offer, name: sale, "reward": profit(sale, offer, rng)})


def suspects(table, **options):
    return ol.read_log(table, **{"horizon": 1} | options).metadata["log"]["suspects"]


@pytest.mark.parametrize("effect", [lambda young: 0.2, lambda young: 0.3 * young - 0.15])
@pytest.mark.parametrize(
    "profit",
    [
        lambda sale, offer, rng: sale * (50 - 10 * offer),
        lambda sale, offer, rng: 50 * sale - 5 * offer + 5 * rng.normal(size=len(sale)),
        lambda sale, offer, rng: sale * (rng.random(len(sale)) < 0.1) * rng.lognormal(3, 1, len(sale)),
    ],
)
def test_an_outcome_among_the_observations_is_named(effect, profit):
    assert suspects(offers(effect, profit)) == ["z"]


def test_no_better_rests_on_it_unconfirmed(tmp_path):
    """With the sale known, the offer only costs. In truth it pays: 0.45·40 against 0.25·50."""
    table = offers(lambda young: 0.2, lambda sale, offer, rng: sale * (50 - 10 * offer), "bought")
    ol.read_log(table, horizon=1).save(tmp_path / "a.h5")
    for data in (
        ol.load_dataset(tmp_path / "a.h5"),
        ol.read_log(table[:40], horizon=1) + ol.read_log(table[40:], horizon=1),
    ):
        result = ol.improve(data)
        assert result.gain.lower > 0
        assert not result.improves
        assert "'bought'" in result.reason
    result.save_report(tmp_path / "a.html")
    assert "may be an outcome" in (tmp_path / "a.html").read_text().split("</header>")[0]
    assert ol.improve(ol.read_log(table, horizon=1, observations=["young", "bought"])).improves
    assert ol.improve(ol.read_log(table, horizon=1, observations=["young"])).estimate.mean == pytest.approx(18, abs=1.5)


def test_ordinary_causes_are_not_suspected():
    rng = np.random.default_rng(0)
    sick = rng.integers(2, size=4000)
    chance = 0.2 + 0.6 * sick
    action = 1 * (rng.random(4000) < chance)
    table = pd.DataFrame({"sick": sick, "action": action})
    assert not suspects(table.assign(reward=1 * (action == sick)))
    assert not suspects(table.assign(reward=action / 2 - sick + rng.normal(size=4000)))
    assert not suspects(table.assign(reward=action / 9 - sick, propensity=np.where(action, chance, 1 - chance)))
    assert not suspects(table.assign(action=rng.permutation(action), reward=sick))


def test_an_outcome_of_the_whole_episode():
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=(1000, 3))
    good = np.repeat(rng.random(1000) < 0.2 + 0.2 * action.sum(axis=1), 3)
    table = pd.DataFrame(
        {"episode": np.arange(3000) // 3, "x": rng.normal(size=3000), "z": good, "action": action.ravel()}
    )
    assert suspects(table.assign(reward=10 * good), horizon=3, count_once=True) == ["z"]


@pytest.mark.parametrize("column", ["x", "reward"])
def test_a_huge_cell_is_named(plain, column):
    table = plain.astype(float)
    table.loc[7, column] = 1e30
    data = ol.read_log(table)
    assert f"Row 7, column {column!r} is 1e+30" in data.metadata["log"]["warnings"][0]
    if column == "x":
        assert (ol.AdaptivePEVI().fit(data).act_batch(plain) == (plain.x > 0)).mean() > 0.97
