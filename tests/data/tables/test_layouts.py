"""Tables as people lay them out, in text and in workbooks."""

import csv
import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import offline_linrl as ol
from offline_linrl.data._tables.sources.files import Options, read_table
from tests.helpers import assert_same_data

HEADER = ["patient", "weight", "action", "reward"]
BODY = [["ada", 61.5, "treat", 1], ["bo", 80, "wait", 2], ["cy", 72, "treat", 4], ["di", 55, "wait", 8]]
CLEAN = pd.DataFrame(BODY, columns=HEADER)


def save(rows, path, merged=()):
    if path.suffix == ".csv":
        with path.open("w", newline="") as file:
            csv.writer(file).writerows(rows)
        return path
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([None if cell == "" else cell for cell in row])
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
@pytest.mark.parametrize(
    ("rows", "note"),
    [
        ([["", "kg", "", "EUR"], *BODY], "Row 2 holds units"),
        ([["name", "[kg/m2]", "text", "-"], *BODY], "Row 2 holds units"),
        ([["", "-", "", "-"], *BODY], "Row 2 holds units"),
        ([["---"] * 4, *BODY], "Row 2 holds a rule"),
        ([*BODY, ["Total", "", "", 15]], "Row 6 holds totals"),
        ([*BODY, ["Total", 268.5, "treatwaittreatwait", 15]], "Row 6 holds totals"),
        ([*BODY, ["", "", "", 15]], "Row 6 holds totals"),
        ([*BODY, [], ["Sum", 268.5, "", 15], ["Mean", 67.1, "", 3.75]], "Row 7 holds totals, and was skipped, like 1"),
        ([*BODY[:2], ["East total", "", "", 3], *BODY[2:], ["Grand total", "", "", 15]], "Row 4 holds totals"),
        ([*BODY, [], ["Source: the ward's records"]], "Row 7 holds a remark"),
        ([["Total", "", "", 15], *BODY], "Row 2 holds totals"),
        ([*BODY[:2], ["# restarted"], *BODY[2:]], "Row 4 holds a remark"),
        ([*BODY[:2], HEADER, *BODY[2:]], "Row 4 holds the header again"),
    ],
)
def test_rows_around_the_data_are_skipped_with_a_note(tmp_path, name, rows, note):
    data = ol.read_log(save([HEADER, *rows], tmp_path / name))
    assert_same_data(data, ol.read_log(CLEAN))
    assert note in str(data.metadata["log"])


@pytest.mark.parametrize(
    "rows",
    [
        [["eve", "NA", "treat", "NA"], *BODY],
        [["eve", "heavy", "treat", "high"], *BODY],
        [["", "NA", "", "NA"], *BODY],
        [["eve", "[heavy]", "rest", ""], *BODY],
        [*BODY, ["Total", 70, "wait", 3]],
        [*BODY, ["Max", "", "wait", 3]],
        [*BODY, ["", "", "", 14]],
        [*BODY, ["Mary Ann"]],
    ],
)
def test_rows_that_may_be_data_are_kept(tmp_path, rows):
    assert len(read_table(save([HEADER, *rows], tmp_path / "a.csv")).frame) == len(rows)


@pytest.mark.parametrize("word", ["all", "max", "total"])
def test_a_word_among_numbered_actions_is_no_total(read, word):
    data = read(f"action,x,reward\n1,1,1\n2,2,2\n1,3,4\n{word},5,3\n", horizon=1, categorical=["action"])
    assert data.actions.tolist()[-1] == word


TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
BARS = "".join(f"| {' | '.join(map(str, row))} |\n" for row in [HEADER, [":--", "--:", "-", "---"], *BODY])


@pytest.mark.parametrize(
    "text",
    [
        f"```csv\n{TEXT}```\n",
        f"Here it is, as you asked, in full, now:\n\n```\n{TEXT}```\nAnything else, or not, or so, or what, then?\n",
        f"~~~\r\n{TEXT}~~~".replace("\n", "\r\n"),
        f"{TEXT}```\n",
        f"```json\n{CLEAN.to_json(orient='records', indent=1)}\n```",
        BARS,
        "+---+---+\n" + BARS.replace("| :-- | --: | - | --- |", "+---+---+") + "+---+---+\n4 rows in set (0.00 sec)\n",
        f"## Visits\n\n{BARS}\nThat is all.\n",
        "\n".join(line.strip("| ") for line in BARS.splitlines()),
    ],
)
def test_markdown(read, text):
    assert_same_data(read(text), ol.read_log(CLEAN))


def test_two_code_blocks_are_refused(read):
    with pytest.raises(ol.FileError, match="a second code block begins in line 8"):
        read(f"```\n{TEXT}```\n" * 2)


def test_markdown_in_a_cell_stays_there(tmp_path):
    notes = ["Run:\n```\nls\n```\n", "| a | b |\n|---|---|\n", "c", "d"]
    CLEAN.assign(note=notes).to_csv(tmp_path / "a.csv", index=False)
    assert read_table(tmp_path / "a.csv").frame["note"].tolist() == notes


@pytest.mark.parametrize("cell", ["x" * 200_000, 'a, "b"\n' * 40_000], ids=["plain", "quoted"])
def test_a_long_cell_is_read(tmp_path, cell):
    limit = csv.field_size_limit()
    CLEAN.assign(note=["a", cell, "c", "d"]).to_csv(tmp_path / "a.csv", index=False, sep=";")
    assert read_table(tmp_path / "a.csv").frame["note"].tolist() == ["a", cell, "c", "d"]
    assert csv.field_size_limit() == limit


def test_a_long_line_is_read(tmp_path):
    names = [f"{'sensor' * 50}{i}" for i in range(500)]
    pd.DataFrame(np.ones((2, 500)), columns=names).to_csv(tmp_path / "a.csv", index=False, quoting=csv.QUOTE_ALL)
    assert read_table(tmp_path / "a.csv").names == names


@pytest.mark.parametrize("levels", [2, 3, 5])
@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_unnamed_index_columns_are_no_observations(tmp_path, levels, name):
    frame = CLEAN.set_axis(pd.MultiIndex.from_arrays([list("aabb")] * (levels - 1) + [range(4)]))
    (frame.to_csv if name == "a.csv" else frame.to_excel)(tmp_path / name)
    assert_same_data(ol.read_log(tmp_path / name), ol.read_log(CLEAN))


def test_a_merged_cell_holds_for_all_its_rows(tmp_path):
    frame = pd.DataFrame({"region": np.repeat(["north", "south"], 6), "episode": np.repeat(range(4), 3)})
    frame = frame.assign(step=[0, 1, 2] * 4, action="a", reward=range(12))
    frame.set_index(["region", "episode", "step"]).to_excel(tmp_path / "a.xlsx")
    assert_same_data(*(ol.read_log(source, last_row="terminated") for source in (tmp_path / "a.xlsx", frame)))


@pytest.mark.parametrize(
    ("top", "merged"),
    [
        ([["Visits"], [], HEADER], ["A1:D2"]),
        ([["Before", "", "After"], HEADER], ["A1:B1", "C1:D1"]),
        ([["Who", "What", "Outcome"], HEADER], ["C1:D1"]),
        ([["patient", "weight", "Outcome"], ["", "", "action", "reward"]], ["A1:A2", "B1:B2", "C1:D1"]),
        ([[*HEADER, "", "A note beside the table"]], ["F1:G4"]),
        ([HEADER, []], ["A1:A2", "B1:B2", "C1:C2", "D1:D2"]),
    ],
)
def test_merged_titles_and_headers(tmp_path, top, merged):
    assert_same_data(ol.read_log(save([*top, *BODY], tmp_path / "a.xlsx", merged)), ol.read_log(CLEAN))


def test_names_that_recur_get_those_of_their_groups(tmp_path):
    rows = [["left", "", "right"], ["x", "y", "x", "z"], [1, 2, 3, 4], [5, 6, 7, 8]]
    assert read_table(save(rows, tmp_path / "a.xlsx", ["A1:B1", "C1:D1"])).names == ["left x", "y", "right x", "z"]


def open_document(rows, path):
    """Each row is the XML of its cells."""
    spaces = " ".join(
        f'xmlns:{prefix}="urn:oasis:names:tc:opendocument:xmlns:{prefix}:1.0"' for prefix in ("office", "table", "text")
    )
    body = "".join(row if "table-row" in row else f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="Log">{body}'
            "</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    return path


def word(text, attributes=""):
    return f'<table:table-cell office:value-type="string" {attributes}><text:p>{text}</text:p></table:table-cell>'


def test_open_document_has_merged_cells_too(tmp_path):
    rows = [word("ward") + word("x"), word("east", 'table:number-rows-spanned="2"') + word("a")]
    rows.append("<table:covered-table-cell/>" + word("b"))
    table = read_table(open_document(rows, tmp_path / "a.ods"))
    assert table.frame.to_dict("list") == {"ward": ["east", "east"], "x": ["a", "b"]}


def test_open_document_without_merged_cells_is_read(tmp_path):
    rows = [word("ward") + word("x"), word("east") + word("a"), word("west") + word("b")]
    table = read_table(open_document(rows, tmp_path / "a.ods"))
    assert table.frame.to_dict("list") == {"ward": ["east", "west"], "x": ["a", "b"]}


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_merged_cells_do_not_rest_on_a_deprecated_default(tmp_path):
    rows = [["ward", "x"], ["east", "a"], ["", "b"]]
    assert read_table(save(rows, tmp_path / "a.xlsx", ["A2:A3"])).frame["ward"].tolist() == ["east", "east"]


def test_a_far_cell_of_open_document_is_refused(tmp_path):
    gap = '<table:table-row table:number-rows-repeated="999998"><table:table-cell/></table:table-row>'
    rows = [word("x"), gap, '<table:table-cell table:number-columns-repeated="999"/>' + word("note")]
    with pytest.raises(ol.InputError, match="reach to row 1,000,000 and column 1,000"):
        read_table(open_document(rows, tmp_path / "a.ods"))


@pytest.mark.parametrize("cell", ["XFD1048576", "Z1048576", "XFD2000"])
def test_a_far_cell_is_refused_unless_it_is_empty_or_on_another_sheet(tmp_path, cell):
    book = openpyxl.load_workbook(save([HEADER, *BODY], tmp_path / "a.xlsx"))
    book.active[cell].number_format = "0.00"
    book.create_sheet("Notes")[cell] = "note"
    book.save(tmp_path / "a.xlsx")
    assert_same_data(ol.read_log(tmp_path / "a.xlsx"), ol.read_log(CLEAN))
    book.active[cell] = "note"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ol.InputError, match=r"may span 5,000,000 cells, but the 21 filled cells of 'Sheet' reach to"):
        ol.read_log(tmp_path / "a.xlsx")


def test_dates_and_durations_in_a_workbook(tmp_path):
    seen = [dt.datetime(2024, 1, 31), dt.datetime(2024, 2, 1, 14, 30), None, dt.datetime(2024, 3, 1)]
    waited = [dt.timedelta(hours=36), None, dt.timedelta(hours=6), dt.timedelta(days=2)]
    rows = [[*row, *cells] for row, *cells in zip(BODY, seen, waited, strict=True)]
    expected = CLEAN.assign(seen=[cell and cell.isoformat() for cell in seen], waited=[1.5, None, 0.25, 2])
    assert_same_data(
        ol.read_log(save([[*HEADER, "seen", "waited"], *rows], tmp_path / "a.xlsx")), ol.read_log(expected)
    )


def test_error_cells_are_counted(tmp_path):
    table = read_table(save([HEADER, ["eve", "#DIV/0!", "wait", 1], *BODY], tmp_path / "a.xlsx"))
    assert table.notes == ("Cells that show an error, such as #N/A or #DIV/0!, are read as empty: 1.",)


def test_formulas_without_values_get_a_warning(tmp_path):
    table = read_table(save([HEADER, ["eve", "=2*30", "wait", 1], *BODY], tmp_path / "a.xlsx"))
    assert "never been computed are read as empty: 1." in table.warnings[0]


def cases_in(text, tmp_path, *columns, **options):
    (tmp_path / "cases.csv").write_bytes(text.encode())
    return read_table(tmp_path / "cases.csv", Options(case_columns=columns, **options))


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("town of birth", ["Rio de Janeiro", "Stoke on Trent"]),
        ("town", ["Rio de Janeiro", "Stoke on Trent", "Bern"]),
        ("dose", ["1,5", "2,5", "3"]),
        ("dose, mg", ["1,5", "2,5"]),
        ("x", ["1", "", "", "2"]),
        ("x", ["", "-", "NA", "2"]),
        ("x", ["---", "+", "---"]),
    ],
)
def test_cases_of_one_column(tmp_path, name, cells):
    table = cases_in("\n".join([name, *cells, "", " ", ""]), tmp_path, name.upper())
    assert table.frame.to_dict("list") == {name: cells}


@pytest.mark.parametrize("columns", [["x"], ["x", "y"]])
@pytest.mark.parametrize("written", [{"index": False}, {"index": False, "sep": "\t"}, {}])
def test_no_case_that_pandas_wrote_vanishes(tmp_path, columns, written):
    frame = pd.DataFrame(dict.fromkeys(columns, (np.nan, 1, np.nan, 2, np.nan)))
    assert cases_in(frame.to_csv(**written), tmp_path, *columns).frame["x"].tolist() == ["", "1.0", "", "2.0", ""]
    frame[:4].to_excel(tmp_path / "a.xlsx", index=bool(not written))
    table = read_table(tmp_path / "a.xlsx", Options(case_columns=tuple(columns)))
    assert table.frame["x"].isna().tolist() == [True, False, True, False]


def test_the_expected_names_show_the_separator(tmp_path):
    table = cases_in("dose, mg;weight, kg\n1,5;60,5\n", tmp_path, "dose, mg", "weight, kg")
    assert table.frame.to_dict("list") == {"dose, mg": ["1,5"], "weight, kg": ["60,5"]}


def test_an_empty_line_among_several_columns_is_no_case(tmp_path):
    table = cases_in("Cases\n\nx,y\n1,2\n\n,\n3,4\n\n", tmp_path, "x", "y")
    assert (table.frame["x"].tolist(), table.rows.tolist()) == (["1", "", "3"], [4, 6, 7])


@pytest.mark.parametrize("text", ["id,x\n7,1\n8,2\n", "x\nid;x\n7;1\n8;2\n", "x\n1,\n2,\n", '"x"\n"1" 1\n"2" 2\n'])
def test_one_expected_column_may_stand_beside_others(tmp_path, text):
    assert cases_in(text, tmp_path, "x").frame["x"].tolist() == ["1", "2"]


@pytest.mark.parametrize(("text", "usual"), [("x:y\n1,5:2\n", ":"), ("x y\n1,5 2\n", " "), ("x;y\n1,5;2\n", ",")])
def test_the_usual_separator_settles_what_detection_leaves_open(tmp_path, text, usual):
    table = cases_in(text, tmp_path, usual=Options(separator=usual))
    assert table.frame.to_dict("list") == {"x": ["1,5"], "y": ["2"]}


@pytest.mark.parametrize(("saved_as", "recorded"), [("cp1250", "cp1250"), ("utf-8", None), ("utf-16", None)])
def test_the_usual_encoding_replaces_the_guess(tmp_path, saved_as, recorded):
    (tmp_path / "a.csv").write_bytes("town\nŁódź\n".encode(saved_as))
    table = read_table(tmp_path / "a.csv", Options(usual=Options(encoding="cp1250")))
    assert (table.frame["town"][0], table.encoding, table.warnings) == ("Łódź", recorded, ())


def test_a_guessed_encoding_is_recorded(tmp_path):
    (tmp_path / "a.csv").write_bytes("town\nZürich\n".encode("cp1252"))
    assert read_table(tmp_path / "a.csv").encoding == "cp1252"


@pytest.mark.parametrize(("usual", "chosen", "warnings"), [("Small", "Small", 0), ("Other", "Large", 1)])
def test_the_usual_sheet_is_read_if_it_is_there(tmp_path, usual, chosen, warnings):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        CLEAN[:2].to_excel(book, sheet_name="Small")
        CLEAN.to_excel(book, sheet_name="Large")
    table = read_table(tmp_path / "a.xlsx", Options(usual=Options(sheet=usual)))
    assert (table.sheet, len(table.warnings)) == (chosen, warnings)
