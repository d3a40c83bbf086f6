import numpy as np
import pandas as pd
import pytest

import offline_linrl as ol


@pytest.fixture
def read(tmp_path):
    def read(text, saved_as="utf-8", **options):
        (tmp_path / "log.csv").write_bytes(text.encode(saved_as))
        return ol.read_log(tmp_path / "log.csv", **options)

    return read


@pytest.fixture
def plain():
    """One-step cases in which action 1 pays where x is positive, and action 0 elsewhere."""
    rng = np.random.default_rng(0)
    x, action = rng.normal(size=400).round(2), rng.integers(2, size=400)
    return pd.DataFrame({"x": x, "action": action, "reward": 1 * (action == (x > 0)), "done": 1})
