import re

import pytest
import typer

from offline_linrl import cli

COMMANDS = typer.main.get_command(cli._app).commands


@pytest.fixture(autouse=True)
def narrow_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


def flags_by_heading(text):
    """The long name of each option that a help text lists, under its heading."""
    sections = re.findall(r"^(\S.*):\n((?: .*\n)+)", text, re.M)
    return {heading: re.findall(r"^  (?:-\w, )?(--[\w-]+)", body, re.M) for heading, body in sections}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_is_listed_once_and_the_common_ones_first(run, name):
    text = run(f"{name} --help")
    sections = flags_by_heading(text)
    sections.pop("Arguments", None)
    assert next(iter(sections)) == "Common options"
    assert "Other options" not in sections, "Give each option a heading in cli/_help.py."
    declared = [option.opts[0] for option in COMMANDS[name].params if option.param_type_name == "option"]
    assert sorted(flag for flags in sections.values() for flag in flags) == sorted([*declared, "--help"])
    assert max(map(len, sections.values())) <= 16
    assert max(map(len, text.splitlines())) <= 80


def test_a_flag_goes_under_the_heading_that_suits_its_command(run):
    improve = flags_by_heading(run("improve --help"))
    assert {"--action", "--reward", "--output"} <= set(improve["Common options"])
    assert improve["Budgets"] == ["--budget", "--spend"]
    assert "--spend" in flags_by_heading(run("import --help"))["Columns of a table"]
