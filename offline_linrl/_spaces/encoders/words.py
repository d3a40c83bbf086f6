"""Text as a bag of words."""

import re
import unicodedata
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._spaces.encoders.scaling import LEAST_ROWS, LEAST_SHARE
from offline_linrl._util import Array

# Thai, Lao, Japanese and Chinese put no spaces between words, so each of their letters counts as one. Files rely on it.
UNSPACED = "\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff"
IS_UNSPACED = re.compile(f"[{UNSPACED}]")
_MOST_WORDS, _FEWEST_WORDS = 300, 30
_MOST_FLAGS = 2**24  # Rows times words. A long log keeps fewer words, which bounds its memory.
_SAMPLE = 50_000


@cache
def _word() -> re.Pattern[str]:
    """The pattern of a word. It takes in marks, such as the vowels of Hindi, for which `re` has no class."""
    marks = "".join(mark for mark in map(chr, range(2**16)) if unicodedata.category(mark).startswith("M"))
    return re.compile(rf"[\w{marks}]+")


def spaced(text: str) -> str:
    """The text with spaces around the letters that count as words."""
    return text if text.isascii() else IS_UNSPACED.sub(r" \g<0> ", text)


def words_in(text: Any) -> list[str]:
    """A text's runs of letters and digits, in lower case."""
    lower = str(text).replace("İ", "i").lower()  # Turkish İ would become two letters.
    return _word().findall(spaced(lower).replace("_", " "))


class Words(NamedTuple):
    """A flag for each common word: whether the text has it."""

    words: tuple[str, ...]

    @classmethod
    def fitted(cls, texts: Array) -> "Words":
        from sklearn.feature_extraction.text import CountVectorizer

        sample = texts[:: len(texts) // _SAMPLE + 1]
        counter = CountVectorizer(analyzer=words_in, binary=True)
        try:
            rows = np.ravel(counter.fit_transform(sample).sum(axis=0))
        except ValueError:  # No text has a word.
            return cls(())
        telling = np.minimum(rows, len(sample) - rows)  # A word that all texts have tells none apart.
        room = np.clip(_MOST_FLAGS // len(texts), _FEWEST_WORDS, _MOST_WORDS)
        best = np.argsort(-telling, kind="stable")[:room]
        kept = best[telling[best] >= max(LEAST_ROWS, LEAST_SHARE * len(sample))]
        return cls(tuple(counter.get_feature_names_out()[np.sort(kept)].tolist()))

    @property
    def outputs(self) -> dict[str, Space[Any]]:
        return {f"has_{word}": spaces.Discrete(2) for word in self.words}

    @property
    def account(self) -> str:
        if not self.words:
            return "text, left out as no common word tells its rows apart"
        return f"text, with a flag for each of its {len(self.words):,} commonest words"

    def meanings(self, column: str) -> list[str]:
        phrases = (
            f"the letter {word!r}" if IS_UNSPACED.match(word) else f"the whole word {word!r}, in any letter case"
            for word in self.words
        )
        return [f"1 if {column!r} has {phrase}, and else 0" for phrase in phrases]

    def __call__(self, values: Array) -> Array:
        places = {word: place for place, word in enumerate(self.words)}
        places_by_text: dict[Any, list[int]] = {}
        flags = np.zeros((len(values), len(places)), np.uint8)
        for row, text in enumerate(values.tolist()):
            if text not in places_by_text:
                places_by_text[text] = [places[word] for word in words_in(text) if word in places]
            flags[row, places_by_text[text]] = 1
        return flags
