import os
import signal
import warnings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The tests run side by side.

import pytest
from hypothesis import HealthCheck, settings

import offline_linrl as ol

settings.register_profile(
    "quick", max_examples=30, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _warnings():
    """Numerical warnings are faults. The library's advice is checked only where a test asks for it."""
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", ol.OfflineLinRLWarning)


@pytest.fixture(autouse=True, scope="session")
def _interruptible():
    """A job that a shell starts in the background ignores Ctrl-C, and so would its children."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
