import ast
import os
import re
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import fmodels as fm

PACKAGE = Path(fm.__file__).parent
LAYERS = [
    ["data"],
    ["bases"],
    ["likelihood"],
    ["sampling"],
    ["results"],
    ["inference"],
    ["report"],
    ["models"],
    ["datasets", "simulate"],
    ["cli", "batch", "loading"],
    ["__main__"],
]
ROOMS = ["kernels", "prepare", "numpyro_model", "plots", "fit", "model"]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imports():
    """Each module's path within the package, beside that of each thing it imports."""
    for path in PACKAGE.glob("**/*.py"):
        own = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = []
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            elif isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            yield from ((own, name.split(".")[1:]) for name in names if name.startswith("fmodels."))


def test_imports_run_one_way():
    pairs = list(imports())
    assert len(pairs) > 100
    for own, other in pairs:
        assert HEIGHT[other[0]] <= HEIGHT[own[0]], (own, other)
        if own[0] == other[0] == "models" and other[1] not in (own[1], "base", "analysis"):
            assert (own[1], other[1]) == ("classifier", "mixed"), (own, other)


def test_no_two_modules_need_each_other():
    """Imports within functions, and those for types alone, count too."""
    needs = defaultdict(set)
    for own, other in imports():
        while not PACKAGE.joinpath(*other).with_suffix(".py").exists() and other[-1] != "__init__":
            other = [*other, "__init__"] if PACKAGE.joinpath(*other).is_dir() else other[:-1]
        needs[own].add(tuple(other))
    assert len(list(TopologicalSorter(needs).static_order())) > 100


def test_every_family_has_the_same_rooms_and_data_passes_through_once():
    for family in PACKAGE.glob("models/[a-z]*/"):
        if family.is_dir():
            rooms = {path.stem for path in family.glob("[a-z]*")}
            assert {"model", "prepare", "kernels", "fit", "plots"} <= rooms <= set(ROOMS), family
    for own, other in imports():
        if own[0] != "models" or len(own) < 3 or own[2] == "__init__":
            continue
        if tuple(other[:2]) == own[:2]:
            assert ROOMS.index(other[2]) <= ROOMS.index(own[2]), (own, other)
        if own[2] == "kernels":
            assert other[0] in ("likelihood", "sampling", "models") or "registry" in other, own


@pytest.mark.smoke
def test_importing_is_light_and_changes_no_setting():
    script = """
import sys
import fmodels as fm
assert not {"jax", "pandas"} & set(sys.modules)
import jax
before = dict(jax.config.values)
fm.FMM, fm.ProfileFCAR, fm.GMRFAnova, fm.HDPAnova, fm.load, fm.fit_many, fm.simulate
heavy = {"arviz", "blackjax", "matplotlib", "numpyro", "optax", "sklearn"} & set(sys.modules)
assert not heavy, heavy
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_few_types_are_left_open():
    uses = sum(len(re.findall(r"\bAny\b", p.read_text("utf-8"))) for p in PACKAGE.glob("**/*.py"))
    assert uses < 200


@pytest.mark.slow
def test_a_type_checker_follows_every_dot(tmp_path):
    api = pytest.importorskip("mypy.api")
    steps = ['fm.FMM("~ x")', ".fit(fm.read_curves('a'))", '.effect("x")', ".band()"]
    lines = [f"reveal_type({''.join(steps[: n + 1])})" for n in range(len(steps))]
    script = "\n".join(["import fmodels as fm", *lines, "reveal_type(fm.GPAnova('g').fit)"])
    output = api.run(["--config-file=", "--ignore-missing-imports", "-c", script])[0]
    found = re.findall(r'Revealed type is "(.*)"', output)
    for text, name in zip(
        found, ["FMM", "MixedFit", "Effect", "Dataset", "GPAnovaFit"], strict=True
    ):
        assert name in text


def test_every_public_name_exists():
    assert all(getattr(fm, name).__doc__ for name in fm.__all__)


def test_the_tests_have_the_same_names_in_every_process():
    """Parallel workers refuse to run if a name depends on the clock or on the order of a set."""
    command = [sys.executable, "-m", "pytest", "--collect-only", "-q", "-p", "no:cacheprovider"]

    def names(hash_seed):
        settings = os.environ | {"PYTHONHASHSEED": hash_seed}
        listing = subprocess.check_output(command, cwd=Path(__file__).parents[1], env=settings)
        return [line for line in listing.splitlines() if b"::" in line]

    first = names("1")
    assert len(first) > 100
    assert names("2") == first
