"""Work in threads leaves the user's warnings as it found them."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import fmodels as fm
from fmodels.data.errors import silencing, warn
from fmodels.sampling import runtime


class Overlap:
    """Two threads swap the filters, as pandas 2 does, and the first to enter is the first to go."""

    def __init__(self):
        self.first_in, self.second_in, self.first_out = (threading.Event() for _ in range(3))

    def __call__(self, first):
        assert first or self.first_in.wait(60)
        with warnings.catch_warnings(action="ignore"):
            (self.first_in if first else self.second_in).set()
            assert (self.second_in if first else self.first_out).wait(60)
        self.first_out.set()

    def prepare(self, first):
        self(first)
        raise fm.InputError("No curves.")

    solve = None


def test_threads_of_our_own_leave_the_filters(monkeypatch):
    monkeypatch.setattr(runtime, "cores", lambda: 2)
    with pytest.warns(fm.DataWarning, match="Still heard"):
        runtime.in_threads(Overlap(), [True, False])
        warn("Still heard.")


def test_failed_fits_are_named_after_threads_of_the_user():
    with ThreadPoolExecutor(2) as pool, pytest.warns(fm.DataWarning, match="0, 1 .* No curves"):
        fm.fit_many(Overlap(), [True, False], executor=pool, progress=False)


def test_silence_holds_for_one_kind_one_thread_and_one_block():
    with warnings.catch_warnings(record=True, action="always") as heard:
        with silencing(fm.DataWarning), ThreadPoolExecutor(1) as pool:
            warn("held back")
            warn("another kind", RuntimeWarning)
            pool.submit(warn, "another thread").result()
        warn("afterwards")
    assert [str(w.message) for w in heard] == ["another kind", "another thread", "afterwards"]
