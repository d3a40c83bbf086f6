"""MkDocs hooks: the pages that are made from the README and from the source."""

import inspect
import re
from pathlib import Path

import typer
from mkdocs.structure.files import File

import offline_linrl as ol
from offline_linrl import cli

ROOT = Path(__file__).parents[2]  # MkDocs loads this file by its path, so it cannot import `scripts`.


def functions_page():
    """The reference of every exported name, for mkdocstrings to fill in."""
    exports = {name: getattr(ol, name) for name in ol.__all__}
    sections = {
        "Functions": [name for name, export in exports.items() if inspect.isfunction(export)],
        "Classes": [name for name, export in exports.items() if inspect.isclass(export)],
    }
    for name, export in exports.items():
        if inspect.ismodule(export):
            sections[f"`ol.{name}`"] = [f"{name}.{member}" for member in export.__all__]
    page = "# Functions and classes\n\n"
    for title, names in sections.items():
        page += f"## {title}\n\n" + "".join(f"::: offline_linrl.{name}\n\n" for name in names)
    return page


def commands_page():
    """The help of every command."""
    page = "# Commands\n\n"
    for name, command in typer.main.get_command(cli._app).commands.items():
        with command.make_context(f"offline-linrl {name}", [], resilient_parsing=True, terminal_width=100) as context:
            page += f"## {name}\n\n```text\n{command.get_help(context)}\n```\n\n"
    return page


def index_page():
    """The README, with its links made relative to docs/."""
    readme = (ROOT / "README.md").read_text()
    return re.sub(r"\]\((?!docs/|https?:)", "](../", readme).replace("](docs/", "](")


def on_files(files, config):
    pages = {"index.md": index_page(), "functions.md": functions_page(), "commands.md": commands_page()}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    """A link to another file of the repository has no page here, and becomes its text."""
    return re.sub(r"\[([^\]]+)\]\(\.\./[^)]+\)", r"\1", markdown)
