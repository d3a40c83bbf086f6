import gzip
import json
import pickle
import sqlite3
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest

import offline_linrl as ol
from offline_linrl.data._tables.sources.files import read_table
from tests.helpers import assert_same_data


def parts(frame, path):
    path.mkdir()
    (path / "_SUCCESS").touch()
    for i in range(20):  # part-10 comes after part-9.
        frame[20 * i : 20 * i + 20].to_parquet(path / f"part-{i}.parquet", index=False)


def workbook(frame, path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["An experiment"]}).to_excel(book, sheet_name="Notes", index=False)
        frame.to_excel(book, sheet_name="Log", index=False, startrow=2)


def aligned(frame, path):
    path.write_text(frame.to_string(index=False))


def from_r(frame, path):
    frame.set_axis(frame.index + 1).to_csv(path, sep=" ", index_label=False)


def trailing_commas(frame, path):
    header, *rows = frame.to_csv(index=False).splitlines()
    path.write_text("\n".join([header, *(f"{row}," for row in rows)]))


WRITERS = {
    **dict.fromkeys(("a.csv.gz", "a.csv.bz2", "a.csv.xz", "a.zip"), lambda frame, path: frame.to_csv(path)),
    **dict.fromkeys(("a.jsonl", "a.jsonl.gz"), lambda frame, path: frame.to_json(path, orient="records", lines=True)),
    "records.json": lambda frame, path: frame.to_json(path, orient="records", indent=2),
    "columns.json": lambda frame, path: frame.to_json(path),
    "split.json": lambda frame, path: frame.to_json(path, orient="split"),
    "a.npz": lambda frame, path: np.savez(path, **frame, episode_returns=np.zeros(3)),
    "spaces.txt": lambda frame, path: frame.to_csv(path, sep=" ", index=False),
    "savetxt.txt": lambda frame, path: np.savetxt(path, frame, header=" ".join(frame)),
    "twice.csv": lambda frame, path: frame.reset_index(names="Unnamed: 0").to_csv(path),
    "a.xlsx": workbook,
    "parts": parts,
    "aligned.txt": aligned,
    "r.txt": from_r,
    "commas.csv": trailing_commas,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_dataset(plain, tmp_path, name):
    WRITERS[name](plain, tmp_path / name)
    assert_same_data(ol.read_log(tmp_path / name), ol.read_log(plain))


def test_a_choice_of_sheet_is_said_and_can_be_made(plain, tmp_path):
    workbook(plain, tmp_path / "a.xlsx")
    assert "only 'Log'" in ol.read_log(tmp_path / "a.xlsx").metadata["log"]["warnings"][0]
    assert not ol.read_log(tmp_path / "a.xlsx", sheet="Log").metadata["log"]["warnings"]
    with pytest.raises(ol.InputError, match=r"no sheet 'Data'. The sheets are 'Notes', 'Log'"):
        ol.read_log(tmp_path / "a.xlsx", sheet="Data")


def test_a_partition_is_a_column(plain, tmp_path):
    plain.assign(ward=["east", "west"] * 200).to_parquet(tmp_path / "log", partition_cols=["ward"])
    assert ol.read_log(tmp_path / "log").observations["ward"].tolist() == ["east"] * 200 + ["west"] * 200


@pytest.mark.parametrize("name", ["a.parquet", "a.jsonl", "a.csv"])
@pytest.mark.parametrize("cell", [lambda x: [x, 1.0], lambda x: {"0": x, "1": 1.0}, lambda x: np.array([x, 1.0])])
def test_lists_and_maps_give_one_input_an_entry(plain, tmp_path, name, cell):
    table, path = plain.assign(x=plain.x.map(cell)), tmp_path / name
    {"t": table.to_parquet, "v": table.to_csv, "l": lambda path: table.to_json(path, orient="records", lines=True)}[
        name[-1]
    ](path)
    data = ol.read_log(path)
    assert_same_data(data, ol.read_log(plain.rename(columns={"x": "x_0"}).assign(x_1=1.0)))
    assert_same_data(data, ol.read_log(path, observations=["x"]))
    agent = ol.AdaptivePEVI().fit(data)
    assert [agent.act({"x": cell(x)}) for x in (-1.0, 1.0)] == [0, 1]
    assert (agent.recommend(path)["recommended_action"] == (plain.x > 0)).mean() > 0.95


@pytest.mark.parametrize("text", ['{"x": 9007199254740993}\n{"x": null}', '{"x": [9007199254740993, null]}'])
def test_whole_numbers_in_json_keep_their_digits_beside_gaps(tmp_path, text):
    (tmp_path / "a.json").write_text(text)
    assert read_table(tmp_path / "a.json").frame["x"].tolist() == [2**53 + 1, None]


def test_rllib_batches(tmp_path):
    def batch(episode):
        steps = {"t": [0, 1], "obs": [[0.1, 5], [0.2, 6]], "new_obs": [[0.2, 6], [0.3, 7]], "actions": [0, 1]}
        bookkeeping = {"prev_actions": [0, 0], "vf_preds": [0.3, 0.1], "infos": [{}, {"a": 1}], "unroll_id": [4, 4]}
        outcomes = {"rewards": [1, episode], "dones": [False, True], "action_logp": np.log([0.5, 0.25]).tolist()}
        return {"type": "SampleBatch", "eps_id": [episode] * 2, **steps, **bookkeeping, **outcomes}

    (tmp_path / "out.json").write_text("\n".join(json.dumps(batch(episode)) for episode in (9, 3)))
    data = ol.read_log(tmp_path / "out.json")
    assert list(data.observation_space) == ["obs_0", "obs_1"]
    assert data.next_observations["obs_1"].tolist() == [6, 7, 6, 7]
    assert data.returns.tolist() == [4, 10]
    assert data.behavior_probabilities == pytest.approx([0.5, 0.25] * 2)
    (tmp_path / "out.json").write_text(json.dumps(batch(1) | {"obs": "BCJNGGhA"}))
    with pytest.raises(ol.FileError, match="nothing is ever unpickled"):
        ol.read_log(tmp_path / "out.json")


def database(frame, path):
    connection = sqlite3.connect(path)
    frame.to_sql("log", connection)
    connection.close()


def tar(frame, path):
    frame.to_csv(inner := path.with_name("inner.csv"))
    with tarfile.open(path, "w:gz") as archive:
        archive.add(inner, "inner.csv")


def two_files(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        for name in "ab":
            archive.writestr(name, frame.to_csv())


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda frame, path: path.write_bytes(pickle.dumps(frame)), "is a pickle"),
        (lambda frame, path: np.savez(path, action=np.array([{}, {}])), "never unpickled"),
        (lambda frame, path: frame.to_feather(path), "Arrow or Feather"),
        (lambda frame, path: frame.to_stata(path), "Stata"),
        (lambda frame, path: frame.to_html(path), "XML or HTML"),
        (lambda frame, path: path.write_bytes(gzip.compress(b"RDX3\nX\n")), "R data"),
        (lambda frame, path: path.write_text("% A set\n@RELATION a\n@data\n1,2\n"), "ARFF"),
        (lambda frame, path: path.write_text("1 1:0.5 7:1\n0 2:1\n"), "LIBSVM"),
        (lambda frame, path: path.write_bytes(bytes(range(256))), "is not text"),
        (lambda frame, path: frame.to_csv(path, header=False), "first row must name its columns"),
        (lambda frame, path: path.write_bytes(gzip.compress(frame.to_csv().encode())[:-50]), "damaged or cut short"),
        (lambda frame, path: path.write_text('{"x": 1}\n{"x": 2\n'), "line 2 is not valid JSON"),
        (lambda frame, path: path.write_bytes(b"x,action\n1,a\n2,b\0\n"), "NUL, but line 3 does"),
        (lambda frame, path: path.write_text("ccb shared | a\nccb action | b\n"), "for slots or amounts"),
        (database, "SQLite"),
        (tar, "tar"),
        (two_files, "one table, but this holds 'a', 'b'"),
    ],
)
def test_what_is_not_read_is_named(plain, tmp_path, write, message):
    write(plain, tmp_path / "log.npz")
    with pytest.raises(ol.OfflineLinRLError, match=message):
        ol.read_log(tmp_path / "log.npz")


@pytest.mark.parametrize(
    ("labels", "saved_as"),
    [
        (("Ação", "Não"), "cp1252"),
        (("Größe", "São Tomé à 5 €"), "cp1252"),
        (("治疗", "等待"), "gbk"),
        (("治療する", "待つ"), "shift_jis"),
        (("東京", "大阪"), "shift_jis"),
    ],
)
def test_legacy_encodings(read, labels, saved_as):
    data = read("x,action,reward,done\n" + "".join(f"1,{label},1,1\n" for label in labels), saved_as)
    assert tuple(data.actions) == labels
    assert "encoding is a guess" in data.metadata["log"]["warnings"][0]


def test_a_table_has_one_decimal_mark(read):
    for mark in "\t;":
        data = read("x,y,action,reward,done\n1_5,1.234,a,1,1\n".replace(",", mark).replace("_", ","))
        assert (data.observations["x"][0], data.observations["y"][0]) == (1.5, 1234)
    with pytest.raises(ol.InputError, match="decimals or thousands, but row 2, column 'y'"):
        read("x\ty\taction\treward\tdone\n1,5\t1.234\ta\t0.5\t1\n")


@pytest.mark.parametrize("form", ["{}/2024 {}:00 PM", "{}/24 {}:00", "{}/2024 {}:00:30 AM"])
def test_american_times(read, form):
    times = [form.format(*moment) for moment in (("1/13", 11), ("1/13", 1), ("1/9", 2))]
    data = read("episode,time,x,action,reward\n" + "".join(f"0,{time},1,a,{i}\n" for i, time in enumerate(times)))
    assert data.rewards.tolist() == [2, 1, 0]


def test_labels_that_only_look_alike(read, recwarn):
    assert read("x,action,reward,done\n1,1E1,1,1\n1,10,1,1\n").actions.tolist() == ["1E1", "10"]
    assert read("x,action,reward,done\nX..,0,1,1\n..X,1,1,1\n").observation_space["x"].n == 2
    assert not [warning for warning in recwarn if "both" in str(warning.message)]
