import gymnasium as gym
import pandas as pd
import pytest

import offline_linrl as ol
from offline_linrl.data._formats.registry import open_dataset

pytestmark = pytest.mark.filterwarnings("ignore::offline_linrl.OfflineLinRLWarning")

LOG = pd.DataFrame({"<i>": [0.5, 1.5] * 2, "action": ["<u>", "v"] * 2, "reward": [1, 0] * 2})


@pytest.mark.parametrize(
    ("added", "keywords", "headline", "shown"),
    [
        ({}, {}, "4 episodes, 4 steps, horizon 1", ["&lt;i&gt;", "&lt;u&gt;, v", "Mean return", ">0.5<"]),
        ({"<b>": [3, 1] * 2}, {"weight": "<b>"}, "horizon 1, weighted", ["Weighted mean return", ">0.75<", ">3 epi"]),
        ({"<b>": [1, 2] * 2}, {"spend": "<b>"}, "horizon 1", ["Spend", "&lt;b&gt;"]),
        ({"site": list("aabb")}, {"group": "site"}, "horizon 1", ["Groups"]),
        ({}, {"cost": "reward"}, "horizon 1, costs", ["Mean cost", ">0.5<"]),
        ({"<b>": [0.5, 2] * 2}, {"action": "<b>", "continuous": True}, "horizon 1", ["&lt;b&gt; from 0.5 to 2"]),
        ({"next_<i>": 9.0}, {"horizon": 5}, "4 transitions, horizon 5", ["Mean reward a step"]),
        (
            {"episode": [0, 0, 1, 1], "player": ["<b>", "c"] * 2},
            {"horizon": 2},
            "a game of '<b>' and 'c'",
            ["in turns", "Maximizer", "Actions of &lt;b&gt;"],
        ),
    ],
)
def test_a_log_shows_what_it_holds_as_text(added, keywords, headline, shown):
    data = ol.read_log(LOG.assign(**added), **{"horizon": 1} | keywords)
    assert repr(data).endswith(f"{headline})")
    page = data._repr_html_()
    assert [text for text in shown if text not in page] == []
    assert not any(tag in page for tag in ("<i>", "<b>", "<u>"))


def test_a_collected_dataset_shows_its_environment_and_behavior_policy():
    data = ol.collect(gym.make("FrozenLake-v1"), 1, horizon=1, seed=0)
    assert repr(data) == "Dataset(1 episode, 1 step, horizon 1)"
    assert all(text in data._repr_html_() for text in ("FrozenLake-v1", "Uniform()", "Discrete(16)"))


def test_a_dataset_whose_file_is_gone_still_shows(tmp_path):
    ol.read_log(LOG.assign(w=[3, 1] * 2), weight="w", horizon=1).save(tmp_path / "log.h5")
    data = open_dataset(tmp_path / "log.h5")
    (tmp_path / "log.h5").unlink()
    assert repr(data) == "Dataset(4 episodes, 4 steps, horizon 1)"
    assert "the file has changed" in data._repr_html_()
