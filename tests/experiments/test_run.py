import numpy as np
import pandas as pd
import pytest

import offline_linrl as ol
from offline_linrl.experiments._spec import read_spec
from tests.helpers import ROOT

ENV = {"id": "offline_linrl/RandomLinear-v0", "arguments": {"instance_seed": "$trial"}, "sweep": {"horizon": [2, 3]}}
SPEC = {
    "environments": [ENV],
    "agents": ["LSVI", {"name": "LinPEVI-ADV+", "label": "=plus $x^$"}],
    "episodes": [10, 40],
    "trials": 3,
}


def test_results_are_the_same_for_any_number_of_workers(tmp_path):
    alone, shared = ol.experiments.run(SPEC, workers=1), ol.experiments.run(SPEC, tmp_path, workers=2)
    pd.testing.assert_frame_equal(alone, shared, check_exact=True)
    assert list(alone.columns) == ["environment", "agent", "horizon", "episodes", "trial", "metric", "value"]
    assert len(alone) == 2 * 2 * 2 * 3
    assert alone["value"].nunique() > 12
    np.testing.assert_allclose(pd.read_csv(tmp_path / "results.csv")["value"], alone["value"])
    assert ",=plus" not in (tmp_path / "results.csv").read_text()
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert "<svg" in (tmp_path / "plot.svg").read_text()


def test_all_agents_see_the_same_datasets():
    twins = ol.experiments.run({**SPEC, "agents": ["LSVI", {"name": "PEVI", "settings": {"radius": 0}}]}, workers=1)
    np.testing.assert_array_equal(twins["value"][::2], twins["value"][1::2])
    np.testing.assert_array_equal(twins["value"][::2], ol.experiments.run(SPEC, workers=1)["value"][::2])


def test_an_interrupted_experiment_goes_on(tmp_path):
    fits = []

    class Fragile:
        def fit(self, dataset):
            fits.append(1)
            if len(fits) == 6:
                raise KeyboardInterrupt
            return ol.LSVI().fit(dataset)

    spec = {**SPEC, "agents": [Fragile]}
    with pytest.raises(KeyboardInterrupt):
        ol.experiments.run(spec, tmp_path, workers=1)
    with (tmp_path / "trials.jsonl").open("a") as journal:
        journal.write('[[0, 40, 2], "subopt')
    resumed = ol.experiments.run(spec, tmp_path, workers=1)
    assert len(fits) == 13
    np.testing.assert_array_equal(resumed["value"], ol.experiments.run(SPEC, workers=1)["value"][::2])
    with pytest.raises(ol.FileError, match="another experiment"):
        ol.experiments.run({**spec, "seed": 1}, tmp_path)


def test_games_own_files_and_environments_without_a_model():
    common = {"episodes": 30, "trials": 1, "evaluation_episodes": 3}
    games = ol.experiments.run({**common, "environments": [str(ROOT / "envs" / "patrol.py")], "agents": ["PMVI"]})
    agent = {"name": "AdaptivePEVI", "settings": {"features": "linear"}}
    cart = ol.experiments.run(
        {**common, "environments": [{"id": "CartPole-v1", "arguments": {"max_episode_steps": 5}}], "agents": [agent]}
    )
    assert (games["metric"][0], cart["metric"][0], cart["value"][0]) == ("duality gap", "return", 5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trails": 3}, "Unknown key 'trails'. Did you mean 'trials'"),
        ({"episodes": [10, 0]}, "episodes must be a whole number"),
        ({"episodes": [1, 10]}, "needs at least 2"),
        ({"agents": ["PEVY"]}, "agent 'PEVY': .*Did you mean PEVI"),
        ({"agents": [{"name": "PEVI", "settings": {"scale": 1}}]}, "no setting 'scale'"),
        ({"agents": [{"name": "PEVI", "sweep": {"ridge": [1, -1]}}]}, "ridge must be"),
        ({"agents": [{"name": "PEVI", "sweep": {"ridge": 1}}]}, "agents, entry 1: sweep.ridge must be a list"),
        ({"agents": ["PEVI", {"name": "PEVI"}]}, "Two entries are labelled"),
        ({"agents": ["PMVI"]}, "is for two-player games"),
        ({"agents": [{"label": "x"}]}, "'name' is missing"),
        ({"environments": [{**ENV, "arguments": {"size": 3}}]}, "environment 'RandomLinear-v0': .*size"),
        ({"x": "ridge"}, "x must be one of 'episodes', 'horizon'"),
    ],
)
def test_a_mistake_is_named_before_any_work(changes, message, tmp_path):
    with pytest.raises(ol.InputError, match=message):
        ol.experiments.run({**SPEC, **changes}, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_bad_toml(tmp_path):
    (tmp_path / "bad.toml").write_text("trials = \n")
    with pytest.raises(ol.InputError, match=r"bad\.toml: This is not valid TOML.*line 1"):
        ol.experiments.run(tmp_path / "bad.toml")


@pytest.mark.parametrize("file", sorted((ROOT / "scripts" / "experiments").glob("*.toml")), ids=lambda file: file.stem)
def test_the_shipped_experiments_are_valid(file):
    assert read_spec(file).trials >= 20
