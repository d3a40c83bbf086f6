"""The readings in files: those that earlier releases left out, and the versions that keep them from misreading."""

import h5py
import pandas as pd
import pytest

import offline_linrl as ol
from tests.helpers import ROOT
from tests.serving import advice

FILES = ROOT / "tests/files"
LATE = pd.DataFrame({"customer": 0, "week": [7, 8, 9], "x": 0})


def test_an_earlier_agent_keeps_its_clock_and_says_so(tmp_path):
    with pytest.warns(ol.OfflineLinRLWarning, match="episodes that start later. Fit it again"):
        tree = ol.load_agent(FILES / "agent-v2-late.h5")
    tree.save(tmp_path / "again.h5")
    for policy in (tree, ol.load_agent(tmp_path / "again.h5")):
        assert advice(policy, LATE).tolist() == ["sell"] * 3
        assert [policy.act({"x": 0}, step=step) for step in range(3)] == ["wait", "wait", "sell"]


def test_an_earlier_dataset_gives_an_agent_that_counts_rightly():
    assert advice(ol.LSVI().fit(FILES / "dataset-v1-late.h5"), LATE).tolist() == ["wait", "wait", "sell"]


def test_a_stored_reading_is_applied():
    tree = ol.load_agent(FILES / "agent-v3-reading.h5")
    assert advice(tree, LATE.assign(shop=1, x="2.500")).tolist() == ["wait", "wait", "sell"]


@pytest.mark.parametrize(
    ("columns", "keywords", "version"),
    [
        ({}, {}, 1),
        ({"x": ["0,5", "1,5"]}, {}, 1),
        ({"week": [3, 9]}, {}, 1),  # An earlier release asks for the step.
        ({"step": [3, 9]}, {}, 3),  # It would take this for the step.
        ({"x": ["500", "2.500"]}, {"decimal": ","}, 3),
        ({"shop": 1}, {"episode": ["shop", "id"]}, 3),
    ],
)
def test_a_file_gets_the_lowest_version_that_reads_its_cases_alike(columns, keywords, version, tmp_path):
    data = ol.read_log(pd.DataFrame({"id": 0, "x": [0, 1], "action": [0, 1], "reward": 1, **columns}), **keywords)
    for thing in (data, ol.LSVI().fit(data)):
        thing.save(tmp_path / "thing.h5")
        with h5py.File(tmp_path / "thing.h5") as file:
            assert file.attrs["format_version"] == version
