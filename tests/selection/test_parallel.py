import threading

import dask
import numpy as np
import pytest

import gpdask as gd
from gpdask.selection.parallel import on_threads, sharing_cores
from tests.helpers import scattered


def test_steps_share_threads_keep_their_order_and_may_nest():
    both = threading.Barrier(2, timeout=60)
    with dask.config.set(num_workers=2), sharing_cores():
        assert sorted(on_threads(lambda _: both.wait(), "ab")) == [0, 1]
        table = on_threads(lambda i: on_threads(lambda j: 10 * i + j, range(3)), range(4))
        with pytest.raises(ZeroDivisionError):
            on_threads(lambda i: 1 / i, range(4))
    assert table == [[10 * i + j for j in range(3)] for i in range(4)]


def test_a_synchronous_scheduler_starts_no_thread():
    with dask.config.set(scheduler="synchronous"), sharing_cores():
        assert set(on_threads(lambda _: threading.get_ident(), range(99))) == {
            threading.get_ident()
        }


def test_the_selected_model_does_not_depend_on_the_threads():
    X, y = scattered(1500)
    fits = []
    for threads in (1, 3):
        with dask.config.set(num_workers=threads):
            model = gd.Kriging(method="local").fit(X, y)
        fits.append((model.kernel_, np.array(model.predict(X[:9] + 1, return_std=True)).tolist()))
    assert fits[0] == fits[1]
