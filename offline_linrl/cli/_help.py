"""The headings under which `--help` lists each command's options."""

from typing import Any

from typer.core import TyperCommand

# Each heading has its flags, with spaces between. A flag that several of a command's headings name goes to the first.
_COMMON = "Common options"
_MAIN_COLUMNS = "--episode --step --observations --action --reward --cost"
_FILE_FORMAT = {"The file's format": "--encoding --separator --decimal --sheet"}
_TABLE = {
    "Columns of a table": (
        f"{_MAIN_COLUMNS} --count-once --continuous --categorical --missing --behavior-probability --allowed --group "
        "--weight --date --spend"
    ),
    "Episodes in a table": "--terminated --truncated --start --last-row --horizon --return-range --history",
    "Tables of transitions or stages": "--next-observations --start-states --stages",
    "Tables of games": "--second-action --player --reward-for",
    **_FILE_FORMAT,
}
_BUDGETS = {"Budgets": "--budget --spend"}
_RESOURCES = {"Resources": "--memory-limit --workers --scheduler"}
_ESTIMATING = {
    _COMMON: "--confidence --json --help",
    "The estimate": "--method --features --discount --return-range",
    **_TABLE,
    **_RESOURCES,
}

_HEADINGS = {
    "demo": {_COMMON: "--seed --json --help"},
    "collect": {
        _COMMON: "--output --episodes --policy --seed --force --json --help",
        "The environment": "--arg --horizon --maximizer --history",
        "The policy": "--epsilon --features",
        **_RESOURCES,
    },
    "inspect": {_COMMON: "--json --help", "Coverage": "--coverage --policy --features", **_TABLE},
    "fit": {
        _COMMON: "--output --agent --seed --force --json --help",
        "Learning": "--features --discount --bonus-scale --radius --ridge --set",
        **_BUDGETS,
        **_TABLE,
        **_RESOURCES,
    },
    "evaluate": {
        _COMMON: "--episodes --seed --json --help",
        "The environment": "--arg --horizon",
        "The policy": "--features",
        "The estimate": "--discount --confidence --mean-rewards",
        "Games": "--opponent --player",
    },
    "import": {_COMMON: f"--output {_MAIN_COLUMNS} --force --json --help", **_TABLE},
    "export": {_COMMON: "--output --format --force --json --help"},
    "estimate": _ESTIMATING,
    "improve": {
        _COMMON: f"{_MAIN_COLUMNS} --output --report --seed --force --json --help",
        "Learning": "--depth --keep-to-log --features --discount --history --agent --set",
        "The verdict": "--confidence --holdout --split --method --return-range --side",
        **_BUDGETS,
        **_TABLE,
        **_RESOURCES,
    },
    "compare": _ESTIMATING,
    "recommend": {
        _COMMON: "--output --step --force --json --help",
        "Exploring": "--explore --seed",
        "The agent": "--features",
        **_FILE_FORMAT,
    },
    "experiment": {_COMMON: "--output --force --json --help", **_RESOURCES},
}


class GroupedCommand(TyperCommand):
    """A command whose help lists its options under headings. Any that no heading names come last."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        parameters = self.get_params(ctx)
        sections = {"Arguments": [parameter for parameter in parameters if parameter.param_type_name == "argument"]}
        unlisted = {parameter.opts[0]: parameter for parameter in parameters if parameter.param_type_name == "option"}
        for heading, flags in _HEADINGS[str(self.name)].items():
            sections[heading] = [unlisted.pop(flag) for flag in flags.split() if flag in unlisted]
        sections["Other options"] = list(unlisted.values())
        for heading, members in sections.items():
            if members:
                with formatter.section(heading):
                    formatter.write_dl([member.get_help_record(ctx) for member in members])
