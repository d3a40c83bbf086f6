"""Categories as a scikit-learn model spells them.

Reading a log takes the spaces off a word, and makes a number of "7". An encoder that was fitted on the raw table would
take those for unknown categories, perhaps in silence, and another policy would be judged than the user's.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from offline_linrl._spaces.cells import is_empty
from offline_linrl._spaces.spellings import Spellings
from offline_linrl._util import Array, warn
from offline_linrl._util.checks import show


def respelled(columns: dict[str, Array], model: Any) -> dict[str, Array]:
    """The columns, with each cell that stands for one of the model's words as that word."""
    columns = dict(columns)
    for name, words in _words_by_column(model, list(getattr(model, "feature_names_in_", ()))):
        if name in columns and words:
            _warn_if_alike(name, words)
            cells = columns[name].tolist()
            spellings = Spellings(words)
            word_for = {cell: spellings.find(cell) for cell in set(cells) if not is_empty(cell)}
            columns[name] = np.array([word_for.get(cell) or cell for cell in cells], object)
    return columns


def _words_by_column(model: Any, names: list[str]) -> Iterator[tuple[str, list[str]]]:
    """Each column's name and words, from each encoder within a model.

    An encoder that follows an imputer knows no names, and takes its pipeline's.
    """
    names = list(getattr(model, "feature_names_in_", names))
    categories = getattr(model, "categories_", None)
    if isinstance(categories, list) and len(categories) == len(names):
        for name, column_categories in zip(names, categories, strict=True):
            yield name, [category for category in column_categories.tolist() if isinstance(category, str)]
    if hasattr(model, "best_estimator_"):
        yield from _words_by_column(model.best_estimator_, names)
    for _, transformer, _ in getattr(model, "transformers_", ()):
        yield from _words_by_column(transformer, [])
    if hasattr(model, "named_steps"):
        for _, step in getattr(model, "steps", ()):
            yield from _words_by_column(step, names)


def _warn_if_alike(name: str, words: list[str]) -> None:
    if len({word.strip() for word in words}) < len(words):
        warn(
            f"The model tells apart words in {name!r} that differ only in the spaces around them, {show(words)}, but "
            "the log's reading does not. So it may act otherwise on the raw table. Strip them, and fit it again."
        )
