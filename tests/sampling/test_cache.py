"""The disk cache spares a later process its compilation, and can do no harm."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import fmodels as fm
from fmodels.sampling import Settings, cache

SETTINGS = Settings()
SCRIPT = """
import sys, jax, numpy as np, fmodels as fm
import blackjax  # which compiles a logarithm as it loads
compiled, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **about: "backend_compile" in event and compiled.append(about)
)
values = np.random.default_rng(0).normal(size=(12, int(sys.argv[1])))
curves = fm.Curves(values, covariates={"x": np.arange(12.0)})
mixed = fm.FMM("~ x").fit(curves, progress=False).effect("x").mean
short = fm.Curves(values[:, :5], None, curves.covariates)
profile = fm.ProfileFCAR("~ x", fm.Graph.lattice(3, 4)).fit(short)
groups = fm.Curves(short.values, covariates={"g": [0, 1] * 6})
gp = fm.GPAnova("g", "matern32").fit(groups, progress=False, warmup=20, draws=10)
assert dict(jax.config.values) == before
print(len(compiled), float(mixed.sum()), float(profile.effect("x").mean.sum()))
print(gp.chains.draws["atoms"].sum())
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path / "fmodels" / "programs"
    jax.config.update("jax_compilation_cache_dir", before)


def twice(identity=("a", SETTINGS)):
    return [cache.kept(identity, lambda value=value: value) for value in (1, 2)]


@pytest.mark.smoke
def test_a_later_process_compiles_nothing_even_for_another_length(folder):
    def run(points):
        command = [sys.executable, "-c", SCRIPT, str(points)]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()

    first, again, longer = run(70), run(70), run(130)
    assert int(first[0]) > 0 and again[0] == longer[0] == "0"
    assert first[1:] == again[1:]


def test_a_value_is_kept_under_its_whole_identity(folder):
    assert twice() == [1, 1]
    assert cache.kept(("a", Settings(thin=2)), lambda: 3) == 3
    with jax.enable_x64(not jax.enable_x64.value):
        assert cache.kept(("a", Settings()), lambda: 4) == 4


def test_a_damaged_file_is_replaced(folder):
    cache.kept(("a", Settings()), lambda: 7)
    (file,) = folder.iterdir()
    file.write_bytes(file.read_bytes().replace(b"K\x07.", b"K\x08."))
    assert twice() == [1, 1]


def test_a_users_own_code_is_never_kept(folder):
    assert twice((twice,)) == twice((np.sum,)) == [1, 2]


def test_a_home_that_cannot_be_written_is_passed_over(folder):
    folder.parent.write_text("a file in the way")
    assert twice() == [1, 2]


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_is_not_trusted(folder):
    assert twice() == [1, 1]
    folder.chmod(0o777)
    assert cache.kept(("a", Settings()), lambda: 5) == 5


@pytest.mark.parametrize(
    ("name", "value"), [("jax_enable_compilation_cache", False), ("jax_compilation_cache_dir", "x")]
)
def test_it_stands_aside_for_the_users_settings(folder, name, value):
    before = jax.config.values[name]
    jax.config.update(name, value)
    try:
        assert twice() == [1, 2] and not folder.exists()
    finally:
        jax.config.update(name, before)


def test_the_longest_idle_files_go_first(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 2500)
    for name in "ab":
        cache.kept((name,), lambda: bytes(1000))
    for file in folder.iterdir():
        os.utime(file, (0, 0))
    cache.kept(("a",), bytes)
    cache.kept(("c",), lambda: bytes(1000))
    assert [len(cache.kept((name,), bytes)) for name in "acb"] == [1000, 1000, 0]


def test_chains_follow_the_workers_unless_the_user_chooses(monkeypatch):
    monkeypatch.setattr("fmodels.models.base.workers", lambda: 16)
    curves, model = fm.simulate.anova_curves(n=8)[0], fm.FMM("~ group")
    options = [{}, {"draws": 9}, {"chains": 3}]
    chosen = [model.prepare(curves, **given).payload.settings for given in options]
    assert [(s.chains, s.draws) for s in chosen] == [(4, 250), (2, 9), (3, 500)]


def test_a_plain_fit_needs_no_slow_import():
    script = """
import sys, numpy as np, fmodels as fm
curves = fm.Curves(np.random.default_rng(0).normal(size=(12, 20)), None, {"g": ["a", "b"] * 6})
fm.FMM("~ g").fit(curves, progress=False).effect("g[b]").band()
print(*sys.modules)
"""
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    slow = {"scipy.stats", "scipy.interpolate", "scipy.optimize", "formulae", "matplotlib", "arviz"}
    assert "fmodels.models.mixed" in loaded and not slow.intersection(loaded)
