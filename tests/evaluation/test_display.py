"""Results at a prompt and in a notebook."""

from dataclasses import replace

import pytest

import offline_linrl as ol
from tests.helpers import ROOT, make

INVENTORY = ROOT / "datasets/inventory.csv"


@pytest.fixture(scope="module")
def game():
    return ol.improve(ol.collect(make("RandomLinearGame", n_states=3, n_actions=2), 100, seed=0))


def test_a_repr_is_one_line_with_the_answer(game):
    result = ol.improve(INVENTORY)
    for shown in (result, result.gain, result.estimate, game, ol.coverage(result.test, result.agent)):
        assert repr(shown).startswith(f"<{type(shown).__name__}: ")
        assert len(repr(shown).splitlines()) == 1
        assert len(repr(shown)) < 250
    assert repr(result) == f"<Improvement: {result.verdict} Gain: {result.gain}>"


def test_a_notebook_says_against_whom_a_games_gains_are(game):
    page = game._repr_html_()
    assert str(game.gain) in page.partition("A best reply")[2].partition("</tr>")[0]
    assert str(game.earns_more.gain) in page.partition("The logged opponent")[2].partition("</tr>")[0]


def test_a_notebook_shows_an_estimates_method_guarantees_and_notes_as_text(game):
    page = replace(game.estimate, guarantees={"<b>": 1.5}, notes=("<i>",))._repr_html_()
    assert all(text in page for text in ("fitted Q evaluation", "Guarantee of &lt;b&gt;", "&lt;i&gt;"))
