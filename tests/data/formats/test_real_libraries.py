"""The checks of scripts/neighbours.py, for the libraries that happen to be installed."""

import pytest
from neighbours import CHECKS


@pytest.mark.parametrize("name", CHECKS)
def test_with_the_real_library(name, tmp_path):
    pytest.importorskip(CHECKS[name].library)
    CHECKS[name].run(tmp_path)
