"""A tree as one CASE expression, which reads each cell as the log's reading does.

A column may have any type in the database, text too. So the expression first asks how a cell is written.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from offline_linrl._spaces import Spaces
from offline_linrl._spaces.layout import Layout
from offline_linrl._spaces.notation import BLANKS, MINUS, Notation
from offline_linrl._util import InputError
from offline_linrl._util.checks import show
from offline_linrl._util.text import printable
from offline_linrl.policies._trees import Node, asked_columns, leaves, named_values

_BLANKS = ["", *sorted({word.lower() for word in BLANKS})]
_LEAST_WIDTH = 64  # Of a cell as text. Some databases cut what is longer.


def as_sql(tree: Node, spaces: Spaces, notes: Iterable[str]) -> str:
    """The expression, followed by the `notes` as comments."""
    if any("otherwise" in leaf for leaf in leaves(tree)):
        raise InputError(
            "This log limits the actions row by row, which a CASE expression over its observations cannot respect. "
            "Export JSON or ONNX."
        )
    asked = asked_columns(tree)
    _check_distinct(asked, spaces)
    columns = {name: _column(name, spaces) for name in asked}

    def case(node: Node, indent: str, guards: Iterable[str] = ()) -> str:
        if "action" in node:
            return _literal(node["action"])
        inner = indent + "  "
        lines = [f"WHEN {guard} THEN NULL" for guard in guards]
        lines.append(f"WHEN {columns[node['column']].test(node)}")
        lines += [f"THEN {case(node['yes'], inner)}", f"ELSE {case(node['no'], inner)}"]
        return "".join(["CASE", *(f"\n{inner}{line}" for line in lines), f"\n{indent}END"])

    guards = (guard for column in columns.values() for guard in column.unreadable())
    expression = case(tree, "", guards) if asked else f"CASE WHEN 1 = 1 THEN {case(tree, '')} END"
    return "".join(f"{line}\n" for line in (expression, *map(_comment, notes)))


def counts_rows(spaces: Spaces) -> bool:
    """Whether the expression finds the step by itself, from each episode's rows."""
    return bool(spaces.reading and spaces.reading.layout.key and spaces.reading.layout.steps.irregular)


def _check_distinct(asked: Iterable[str], spaces: Spaces) -> None:
    known = dict.fromkeys([*spaces.column_names, *spaces.made_names, spaces.clock.column])
    for name in asked:
        twin = next((other for other in known if other != name and other.lower() == name.lower()), None)
        if twin:
            raise InputError(
                f"A database takes {name!r} and {twin!r} for one column, but the tree must tell them apart. Rename one "
                "in the log, or export JSON or ONNX."
            )


def _column(name: str, spaces: Spaces) -> "_Column":
    if name == spaces.clock.column:
        reading = spaces.reading
        return _CountedSteps(name, spaces, reading.layout) if reading and counts_rows(spaces) else _Steps(name, spaces)
    if name in spaces.dates:
        return _Dates(name, spaces)
    is_worded = name in spaces.labels_of and not spaces.labels_of[name].spellings.numbers
    return _Words(name, spaces) if is_worded else _Numbers(name, spaces)


class _Column:
    """The SQL that reads one column's cells, and answers a tree's questions about them."""

    def __init__(self, name: str, spaces: Spaces) -> None:
        self.name = name
        self.spaces = spaces
        self.quoted = _quoted(name, '"')
        self.notation = spaces.reading.notation(name) if spaces.reading else Notation()
        self.padding = [letter for letter in self.notation.extras if letter.isspace() and letter != " "]

    @property
    def width(self) -> int:
        return max(_LEAST_WIDTH, 2 * len(self.name))

    @property
    def written(self) -> str:
        return f"CAST({self.quoted} AS CHAR({self.width}))"

    @property
    def text(self) -> str:
        """The cell as text, without the white space around it."""
        return f"TRIM({_replaced(self.written, dict.fromkeys(self.padding, ' '))})"

    @property
    def is_blank(self) -> str:
        return _is_among(f"LOWER({self.text})", _BLANKS)

    def unreadable(self) -> Iterator[str]:
        """Conditions under which a row gets no action. SQLite takes the name of a column that it lacks for text."""
        yield f"{self.written} = {_literal(self.name)}"

    def test(self, node: Node) -> str:
        """The condition under which a cell goes to the node's "yes" branch."""
        is_empty = f"{self.quoted} IS NULL OR {self.is_blank}"
        if "missing" in node:
            return is_empty
        return f"{is_empty} OR {self.passes(node)}" if node.get("if_missing") == "yes" else self.passes(node)

    def passes(self, node: Node) -> str:
        """The condition of `test` for cells that are filled. It is never true of an empty one."""
        raise NotImplementedError


class _Numbers(_Column):
    def unreadable(self) -> Iterator[str]:
        yield from super().unreadable()
        if self.notation.decimal != "," and "," not in self.notation.extras:  # SQLite would stop reading at the comma.
            yield f"{self.written} LIKE '%,%'"

    def test(self, node: Node) -> str:
        if "missing" in node or node.get("if_missing") != "yes":
            return super().test(node)
        return f"COALESCE({self.passes(node)}, TRUE)"

    def passes(self, node: Node) -> str:
        """The comparison, which is NULL for an empty cell."""
        if "at_most" in node:
            return f"{self.number(may_be_flag=node['at_most'] == 0)} <= {_literal(node['at_most'])}"
        numbers = self.spaces.labels_of[self.name].spellings.numbers
        wanted = named_values(node, self.spaces)
        listed = [number for number, label in numbers.items() if label in wanted]
        return _is_among(self.number(may_be_flag=set(numbers) <= {0, 1}), listed)

    def number(self, may_be_flag: bool) -> str:
        """The cell as a number. One that is a number already does not pass through text, which could round it."""
        extras = self.notation.extras
        if "." in extras:
            raise InputError(
                f"Column {self.name!r} has numbers such as 2.500 for two and a half thousand, which SQL cannot tell "
                "from a decimal. Read the log from a table that holds them as numbers, or export JSON or ONNX."
            )
        plain = _replaced(self.text, {mark: "-" if mark == MINUS else "" for mark in extras})
        if self.padding:
            plain = _replaced(plain, {" ": ""})
        branches = {self.is_blank: "NULL"}
        if may_be_flag:
            branches |= {f"LOWER({self.text}) = 'true'": "1", f"LOWER({self.text}) = 'false'": "0"}
        if self.notation.decimal == ",":
            branches[f"{self.written} LIKE '%,%'"] = _as_double(_replaced(plain, {".": "", ",": "."}))
        if extras:
            branches[f"{plain} <> {self.written}"] = _as_double(plain)
        whens = " ".join(f"WHEN {condition} THEN {value}" for condition, value in branches.items())
        return f"CASE {whens} ELSE {_as_double(self.text if may_be_flag else self.quoted)} END"


class _Steps(_Numbers):
    """The column of steps, whose cells are never empty."""

    def number(self, may_be_flag: bool) -> str:
        if self.notation.extras or self.notation.decimal == ",":
            return super().number(may_be_flag=False)
        return _as_double(self.quoted)


class _CountedSteps(_Column):
    """Steps that start anywhere, which are found by numbering each episode's rows."""

    def __init__(self, name: str, spaces: Spaces, layout: Layout) -> None:
        super().__init__(name, spaces)
        self.key = [_Column(id_name, spaces) for id_name in layout.key]
        self.order = _Steps(layout.roles["step"], spaces)

    def unreadable(self) -> Iterator[str]:
        for column in (*self.key, self.order):
            yield from column.unreadable()

    def test(self, node: Node) -> str:
        episode = ", ".join(column.text for column in self.key)
        window = f"PARTITION BY {episode} ORDER BY {self.order.number(may_be_flag=False)}"
        return f"ROW_NUMBER() OVER ({window}) - 1 <= {_literal(node['at_most'])}"


class _Dates(_Column):
    """Dates are read as text to the second, so that a column of dates and one of ISO 8601 text compare alike."""

    def unreadable(self) -> Iterator[str]:
        yield f"NOT ({self.is_blank} OR {self.text} LIKE '____-__%')"

    def passes(self, node: Node) -> str:
        limit = node["at_most"] if " " in node["at_most"] else f"{node['at_most']} 00:00:00"
        moment = f"SUBSTRING(REPLACE({self.text}, 'T', ' '), 1, 19)"
        return f"({self.text} LIKE '____-__%' AND {moment} <= {_literal(limit)})"


class _Words(_Column):
    def __init__(self, name: str, spaces: Spaces) -> None:
        super().__init__(name, spaces)
        self.spellings = spaces.labels_of[name].spellings

    @property
    def width(self) -> int:
        return max([super().width, *(2 * len(text) for text in (*self.spellings.exact, *self.spellings.folded))])

    @property
    def is_blank(self) -> str:
        return super().is_blank if self.spellings.blanks else f"{self.text} = ''"

    def unreadable(self) -> Iterator[str]:
        if self.spellings.find(self.name) is None:
            yield from super().unreadable()

    def passes(self, node: Node) -> str:
        wanted = named_values(node, self.spaces)
        unpadded = str.maketrans(dict.fromkeys(self.padding, " "))
        exact = [text.translate(unpadded) for text, label in self.spellings.exact.items() if label in wanted]
        folded = [text.translate(unpadded) for text, label in self.spellings.folded.items() if label in wanted]
        tests = [_is_among(self.text, exact)] if exact else []
        if folded:  # Databases differ in the letters whose case they know, so each lowers the others itself.
            literals = (_literal(text) if text.isascii() else f"LOWER({_literal(text)})" for text in folded)
            tests.append(f"LOWER({self.text}) IN ({', '.join(literals)})")
        return " OR ".join(tests) or "1 = 0"


def _as_double(expression: str) -> str:
    """MariaDB has no DOUBLE PRECISION here, and PostgreSQL no DOUBLE."""
    return f"CAST({expression} AS FLOAT8)"


def _is_among(expression: str, values: Iterable[Any]) -> str:
    return f"{expression} IN ({', '.join(map(_literal, values))})"


def _replaced(expression: str, replacements: dict[str, str]) -> str:
    for old, new in replacements.items():
        expression = f"REPLACE({expression}, {_literal(old)}, {_literal(new)})"
    return expression


def _quoted(text: str, mark: str) -> str:
    if "\0" in text or (mark == '"' and not text):
        raise InputError(
            f"SQL cannot hold a NUL character or an empty name, but the tree has {show(text)}. Export it as JSON."
        )
    return mark + text.replace(mark, 2 * mark) + mark


def _literal(value: Any) -> str:
    if isinstance(value, list):
        raise InputError(
            f"A CASE expression gives one value, but an action here is {show(value)}. Export JSON or ONNX."
        )
    if isinstance(value, str):
        return _quoted(value, "'")
    digits = repr(int(value) if isinstance(value, bool) else value + 0)  # Adding 0 makes -0.0 plain.
    is_long = isinstance(value, float) and len(digits) > 15 and "e" not in digits
    return f"{digits}e0" if is_long else digits  # Without an exponent it is a DECIMAL, which converts inexactly.


def _comment(note: str) -> str:
    return f"/* {printable(note).replace('*', '∗')} */"
