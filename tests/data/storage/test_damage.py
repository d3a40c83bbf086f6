"""A damaged file either loads as it was written or gives our own error."""

import json

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import offline_linrl as ol
from offline_linrl.agents._base import Agent
from offline_linrl.data._storage import hdf5
from tests.helpers import ROOT, columns_of

FILES = sorted((ROOT / "tests" / "files").glob("*.h5"))
every_file = pytest.mark.parametrize("original", FILES, ids=lambda path: path.stem)


def contents(path, original):
    thing = (ol.load_agent if original.name.startswith("agent") else ol.load_dataset)(path)
    if isinstance(thing, Agent):
        return repr(thing), thing._header.record(), getattr(thing, "agent_", thing)._pack()
    table = None if thing.features is None else thing.features.array
    return thing._header.record(), columns_of(thing), thing.behavior_probabilities, table


@every_file
@settings(max_examples=120)
@given(st.data())
def test_damaged_bytes(original, tmp_path, data):
    content = bytearray(original.read_bytes())
    start = data.draw(st.integers(0, 2**32)) * 2654435761 % len(content)
    match data.draw(st.sampled_from(["flip", "overwrite", "cut", "remove"])):
        case "flip":
            content[start] ^= 1 << data.draw(st.integers(0, 7))
        case "overwrite":
            junk = data.draw(st.binary(min_size=1, max_size=64) | st.sampled_from([bytes(512), b"\xff" * 512]))
            content[start : start + len(junk)] = junk
        case "cut":
            del content[start:]
        case "remove":
            del content[start : start + 8]
    (tmp_path / "file.h5").write_bytes(content)
    try:
        found = contents(tmp_path / "file.h5", original)
    except ol.OfflineLinRLError:
        return
    np.testing.assert_equal(found, contents(original, original))


@every_file
@given(st.data())
def test_a_header_rewritten_with_a_valid_checksum(original, tmp_path, data):
    path = tmp_path / "file.h5"
    path.write_bytes(original.read_bytes())
    with h5py.File(path, "r+") as file:
        header = place = json.loads(file["header"][()].tobytes())
        while (
            isinstance(place[key := data.draw(st.sampled_from(sorted(place)))], dict)
            and place[key]
            and data.draw(st.booleans())
        ):
            place = place[key]
        place[key] = data.draw(st.sampled_from([None, -1, 0, 10**15, 1.5, "os.system", [], {}, [10**6, 10**6], True]))
        del file["header"]
        hdf5.Output(file, None).finish(header)
    try:
        record = contents(path, original)[0]
    except ol.OfflineLinRLError:
        return
    assert isinstance(record, str | dict)
