"""Dates: the check of the latest episodes, and the split by time."""

import h5py
import numpy as np
import pandas as pd
import pytest

import offline_linrl as ol


def mailing(effect, n=3000, name="date", seed=0):
    """A year of cases, in no order. `effect` gives the worth of a mail from the day."""
    rng = np.random.default_rng(seed)
    day, mailed = rng.integers(360, size=n), rng.integers(2, size=n)
    dates = (pd.Timestamp("2025-01-01") + pd.to_timedelta(day, "D")).strftime("%Y-%m-%d")
    columns = {"id": range(n), name: dates, "x": rng.choice(["a", "b"], n), "action": np.where(mailed, "mail", "none")}
    return pd.DataFrame(columns).assign(reward=rng.normal(mailed * effect(day)))


def reverses(day):
    return np.where(day < 270, 1, -1)


@pytest.mark.parametrize(
    "read",
    [
        lambda: ol.read_log(mailing(reverses)),
        lambda: ol.read_log(mailing(reverses).assign(propensity=0.5)),
        lambda: ol.read_log(mailing(reverses, name="sent_on"), observations=["x"]),
        lambda: ol.read_log(mailing(reverses).assign(x=np.random.default_rng(0).random(3000))),
    ],
    ids=["the step", "with probabilities", "an unused column", "learned features"],
)
def test_an_effect_that_has_reversed(read):
    result = ol.improve(read(), depth=1)
    assert (result.improves, result.gain.mean) == (False, pytest.approx(0.25, abs=0.08))
    assert "The effect has reversed. In the latest 25%" in result.reason
    assert float(result.reason.split("the gain is ")[1].split()[0]) == pytest.approx(-0.5, abs=0.15)
    assert result.gain.lower < -0.5
    assert result.adjustments.set_index("name")["size"].idxmax() == "Recent change"


def test_a_reversal_in_the_last_month_is_found():
    assert not ol.improve(mailing(lambda day: np.where(day < 330, 1, -1), 6000)).improves


def test_a_gain_that_has_fallen_is_bounded_by_what_is_left():
    result = ol.improve(mailing(lambda day: np.where(day < 200, 3, 1)))
    assert (result.improves, "has fallen" in str(result)) == (True, True)
    assert 0.3 < result.gain.lower < 0.5


def test_a_steady_gain_is_shown():
    results = [ol.improve(mailing(lambda day: 0.5, 2000, seed=seed)) for seed in range(20)]
    assert sum(result.improves for result in results) >= 19
    assert "with no clear fall" in str(results[0])


def test_which_column_tells_the_time(tmp_path):
    log = mailing(reverses, 50, "sent").assign(week=range(50))
    log = log.assign(joined=log.sent.str.replace("2025", "2019"), date_of_birth=log.sent.str.replace("2025", "2030"))
    guessed = ol.read_log(log.drop(columns="week"), observations=["x", "joined"])
    assert guessed.metadata["log"]["date"] == {"column": "sent", "calendar": True}
    np.testing.assert_array_equal(guessed._dates, (pd.to_datetime(log.sent) - pd.Timestamp(0)).dt.days)
    assert ol.read_log(log, observations=["x"], date="week")._dates.tolist() == list(range(50))
    with pytest.raises(ol.InputError, match="date column must hold whole dates or numbers, but 'x'"):
        ol.read_log(log, date="x")
    guessed.save(tmp_path / "log.h5")
    np.testing.assert_array_equal(ol.load_dataset(tmp_path / "log.h5")._dates, guessed._dates)
    with h5py.File(tmp_path / "log.h5") as file:
        assert "episode_dates" in file


def test_dates_that_cannot_be_used_are_never_passed_over_in_silence():
    log = mailing(reverses, 600, "sent")

    def read(sent, **options):
        return ol.read_log(log.assign(sent=sent), observations=["x"], **options)

    monthly = pd.to_datetime(log.sent).dt.strftime("01/%m/%Y")
    for data in (
        read(log.sent.where(log.id != 5, "unknown")),
        read(monthly),
        read(log.sent) + read(log.id, date="sent"),
    ):
        assert "no verdict checks that a gain still holds" in data.metadata["log"]["warnings"][0]
        assert np.isnan(data._dates).all()
    with pytest.raises(ol.InputError, match="whether the day or the month is first"):
        read(monthly, date="sent")
    assert "held-out episodes have no date" in str(ol.improve(read(log.sent.where(log.id % 4 > 0))))


def test_a_split_by_time():
    result = ol.improve(mailing(lambda day: np.where(day < 240, 1, -1)), split="time", holdout=1 / 3)
    assert result.train._dates.max() < result.test._dates.min()
    assert (result.train.n_episodes + result.test.n_episodes, result.test.n_episodes) == (
        3000,
        pytest.approx(1000, 0.02),
    )
    assert (result.agent.act({"x": "a"}), result.gain.mean) == ("mail", pytest.approx(-0.5, abs=0.12))


def test_a_split_by_time_keeps_groups_apart_and_says_what_it_went_by():
    log = mailing(lambda day: 1)
    grouped = ol.improve(ol.read_log(log.assign(shop=log.index % 60), group="shop"), split="time")
    assert grouped.train._dates.max() < grouped.test._dates.min()
    assert not np.intersect1d(grouped.train._groups, grouped.test._groups).size
    assert f"{3000 - grouped.train.n_episodes - grouped.test.n_episodes:,} episodes were left out" in str(grouped)
    undated = ol.improve(log.drop(columns="date"), split="time")
    assert undated.test.rewards.tolist() == log.reward[1500:].tolist()
    assert "since the log has no dates" in str(undated)
    with pytest.raises(ol.InputError, match="split must be"):
        ol.improve(log, split="date")
