"""Work on other threads gives what the caller's own thread would."""

import itertools
import threading

import jax
import jax.numpy as jnp
import pytest

from randprox_jax.verify._threads import map_on_cores


def test_answers_keep_their_order_when_a_later_one_is_ready_first(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    second_is_done = threading.Event()

    def square(n):
        if n == 0:
            assert second_is_done.wait(60)
        second_is_done.set()
        return n * n

    assert list(map_on_cores(square, range(5))) == [0, 1, 4, 9, 16]


def test_only_a_few_answers_are_made_ahead():
    items = itertools.count()
    assert next(map_on_cores(str, items)) == "0"
    assert next(items) < 10


def test_a_setting_of_the_callers_thread_holds():
    with jax.enable_x64(False):
        dtypes = list(map_on_cores(lambda n: jnp.zeros(n).dtype, [1, 1]))
    assert dtypes == [jnp.float32] * 2


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(map_on_cores(lambda n: 1 / n, [1, 0, 2]))
