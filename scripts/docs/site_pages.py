"""MkDocs hooks: the pages that are made from the README and from the source."""

import inspect
import re
from pathlib import Path

import typer
from mkdocs.structure.files import File

import offline_linrl as ol
from offline_linrl import cli

ROOT = Path(__file__).parents[2]


def functions():
    things = {name: getattr(ol, name) for name in ol.__all__}
    kinds = {"Functions": inspect.isfunction, "Classes": inspect.isclass}
    sections = {title: [name for name, own in things.items() if suits(own)] for title, suits in kinds.items()}
    for name, module in things.items():
        if inspect.ismodule(module):
            sections[f"`ol.{name}`"] = [f"{name}.{member}" for member in module.__all__]
    parts = (
        f"## {title}\n\n" + "".join(f"::: offline_linrl.{name}\n\n" for name in names)
        for title, names in sections.items()
    )
    return "# Functions and classes\n\n" + "".join(parts)


def commands():
    group, parts = typer.main.get_command(cli._app), []
    for name, command in group.commands.items():
        with command.make_context(f"offline-linrl {name}", [], resilient_parsing=True, terminal_width=100) as context:
            parts.append(f"## {name}\n\n```text\n{command.get_help(context)}\n```\n\n")
    return "# Commands\n\n" + "".join(parts)


def on_files(files, config):
    readme = re.sub(r"\]\((?!docs/|https?:)", "](../", (ROOT / "README.md").read_text()).replace("](docs/", "](")
    for name, content in {"index.md": readme, "functions.md": functions(), "commands.md": commands()}.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    """A link to another file of the repository has no page here, and becomes its text."""
    return re.sub(r"\[([^\]]+)\]\(\.\./[^)]+\)", r"\1", markdown)
