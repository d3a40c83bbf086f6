"""The checks of scripts/neighbours, for the libraries that happen to be installed."""

import pytest

from scripts.neighbours.checks import CHECKS


@pytest.mark.parametrize("name", CHECKS)
def test_with_the_real_library(name, tmp_path):
    pytest.importorskip(CHECKS[name].library)
    CHECKS[name].run(tmp_path)
