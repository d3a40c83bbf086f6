"""Work is shared out among threads, but a user's code never is."""

import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import offline_linrl as ol
from offline_linrl._runtime import threads
from offline_linrl._runtime.cache import cached_property


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, "blas"):
        yield


def blas_threads():
    """The fewest that any of its libraries has."""
    return min(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas")


def test_nested_work_keeps_its_order_and_gives_blas_back():
    before = blas_threads()
    table = threads.each(lambda row: threads.each(lambda column: (row * column, blas_threads()), range(5)), range(4))
    assert table == [[(row * column, 1) for column in range(5)] for row in range(4)]
    assert blas_threads() == before


@pytest.mark.skipif(threads.cores() < 2, reason="It needs two cores.")
def test_two_pieces_of_work_run_at_once():
    meeting = threading.Barrier(2, timeout=30)
    assert sorted(threads.each(lambda _: meeting.wait(), range(2))) == [0, 1]


@pytest.mark.skipif(threads.cores() < 2, reason="It needs two cores.")
def test_two_instances_compute_a_cached_property_at_once_and_keep_it():
    meeting = threading.Barrier(2, timeout=30)

    class Fold:
        @cached_property
        def arrival(self):
            return meeting.wait()

    folds = [Fold(), Fold()]
    arrivals = threads.each(lambda fold: fold.arrival, folds)
    assert sorted(arrivals) == [0, 1]
    assert [fold.arrival for fold in folds] == arrivals


def test_an_error_in_any_thread_reaches_the_caller():
    before = blas_threads()
    with pytest.raises(ZeroDivisionError):
        threads.each(lambda number: 1 / (number - 7), range(20))
    assert blas_threads() == before


def noisy_log():
    rng = np.random.default_rng(0)
    states, actions = rng.normal(size=(600, 2)), rng.integers(2, size=600)
    rewards, ends = rng.normal(actions * states[:, 0]), np.ones(600, bool)
    return ol.Dataset.from_arrays(
        observations=states,
        actions=actions,
        rewards=rewards,
        next_observations=states,
        terminations=ends,
        truncations=~ends,
    )


@pytest.mark.parametrize("kind", ["function", "wrapped function", "class", "features"])
def test_a_users_code_is_called_from_the_callers_thread_alone(kind):
    log, callers = noisy_log(), set()

    def noted(result):
        callers.add(threading.get_ident())
        return result

    class Even(ol.extend.Policy):
        def probabilities(self, states, step):
            return noted(np.full((len(states), 2), 0.5))

    features = ol.features.FromFunction(lambda state, action: noted([1, action * state[0]]))
    policies = {
        "function": lambda: lambda obs: noted(1),
        "wrapped function": lambda: ol.policies.EpsilonGreedy(lambda obs: noted(1), 0.1),
        "class": lambda: Even(log.observation_space, log.action_space),
        "features": lambda: ol.LSVI(features=features).fit(log.split(0.5, seed=0)[0]),
    }
    assert ol.estimate_value(policies[kind](), log.split(0.5, seed=0)[1]).method == "dr"
    assert callers == {threading.get_ident()}


def test_the_number_of_threads_changes_no_result():
    log = noisy_log()
    on_two = ol.improve(log, seed=0).gain
    with threadpool_limits(1, "blas"):
        on_one = ol.improve(log, seed=0).gain
    assert (on_one.mean, on_one.lower) == pytest.approx((on_two.mean, on_two.lower), rel=1e-9)
