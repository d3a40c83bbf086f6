"""The docs' examples run, importing is light, and constants are few."""

import ast
import doctest
import re
import shlex
import shutil
import subprocess
import sys

import pytest

import offline_linrl as ol
from offline_linrl.cli import main
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch):
    """Python blocks and `offline-linrl` commands run in order. A block that starts "# name.ext" is that file."""
    text, names = page.read_text(), {"__name__": "__main__"}
    shutil.copytree(ROOT / "envs", tmp_path / "envs")
    shutil.copytree(ROOT / "datasets", tmp_path / "datasets", ignore=shutil.ignore_patterns("*.h5"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M):
        if file := re.match(r"# (\S+\.(toml|py))\n", code):
            (tmp_path / file[1]).write_text(code)
        elif language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "sh":
            for line in re.findall(r"^offline-linrl (.*)", code.replace("\\\n", " "), re.M):
                with pytest.raises(SystemExit) as stop:
                    main(shlex.split(line, comments=True))
                assert not stop.value.code, line
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target


DOCUMENTED = (
    ol.read_log,
    ol.improve,
    ol.estimate_value,
    ol.compare,
    ol.simplify,
    ol.explore,
    ol.coverage,
    ol.collect,
    ol.evaluate,
    ol.load_agent,
    ol.LSVI.fit,
    ol.LSVI.predict,
    ol.LSVI.recommend,
    ol.LSVI.set_params,
)


@pytest.mark.parametrize(
    "function",
    DOCUMENTED,
    ids=lambda function: function.__name__,
)
def test_docstring_examples(function, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "datasets", tmp_path / "datasets", ignore=shutil.ignore_patterns("*.h5"))
    monkeypatch.chdir(tmp_path)
    result = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(function.__doc__, {}, function.__name__, None, 0)
    )
    assert (result.failed, result.attempted > 1) == (0, True)


def test_no_summary_is_cut_off(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    with pytest.raises(SystemExit):
        main(["--help"])
    assert "..." not in capsys.readouterr().out.partition("Commands:")[2]


def test_importing_loads_nothing_heavy():
    code = "import sys, offline_linrl; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numba", "pandas", "matplotlib", "scipy", "sklearn", "dask", "typer", "rich"} & set(loaded)


def test_the_readme_shows_real_output(tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "datasets", tmp_path / "datasets", ignore=shutil.ignore_patterns("*.h5"))
    monkeypatch.chdir(tmp_path)
    command, shown = re.search(
        r"offline-linrl (improve .*?)\n```\s+```text\n(.*?)```", PAGES[0].read_text(), re.S
    ).groups()
    with pytest.raises(SystemExit):
        main(shlex.split(command))
    printed = capsys.readouterr().out.splitlines()
    assert [line for line in shown.splitlines() if line not in [*printed, "…"]] == []


def named_numbers(path):
    """The capitalised names to which a module assigns anything with a number in it."""
    for statement in ast.parse(path.read_text()).body:
        if isinstance(statement, ast.Assign | ast.AnnAssign):
            nodes = list(ast.walk(statement))
            if any(isinstance(node, ast.Constant) and type(node.value) in (int, float) for node in nodes):
                assigned = (node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
                yield from filter(str.isupper, assigned)


def test_a_new_constant_must_replace_an_old_one():
    package = ROOT / "offline_linrl"
    tuned = [name for file in ("_engine/tuning.py", "features/_tuning.py") for name in named_numbers(package / file)]
    folders = "features", "solvers", "_engine", "agents", "evaluation"
    named = [name for folder in folders for file in (package / folder).rglob("*.py") for name in named_numbers(file)]
    assert 0 < len(tuned) <= 60
    assert len(tuned) < len(named) <= 130
