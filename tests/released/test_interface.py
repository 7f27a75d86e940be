"""Programs written against a release keep working.

Each release's folder holds its public signatures and the examples of its manual. Never rewrite
those. At a release, `python tests/released/test_interface.py` adds a folder.
"""

import inspect
import json
import re
from importlib import import_module
from pathlib import Path

import pytest

import fmodels as fm

RELEASED = Path(__file__).parent
MODULES = [
    "fmodels",
    "fmodels.bases",
    "fmodels.data",
    "fmodels.results",
    "fmodels.sampling",
    "fmodels.simulate",
    *(f"fmodels.models.{name}" for name in ("classifier", "dirichlet", "gmrf", "mixed", "profile")),
]
NAMED = {
    "fmodels.datasets": ["us_income"],
    "fmodels.models.base": ["Model", "Plan", "SampledModel", "Task"],
    "fmodels.results.domains": ["on", "stacked_on"],
    "fmodels.sampling.variates": ["exponential", "gamma", "normal", "quick_log", "uniform"],
}
FITS = [f"{name}Fit" for name in ("GMRF", "Mixed", "Profile", "Spatial")]
FITS += [f"{name}AnovaFit" for name in ("GP", "SDP", "HDP", "NestedHDP")]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def parameters(value):
    """Each parameter's name, kind and whether it is required; or None if it cannot be called."""
    try:
        found = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, p.default is p.empty] for p in found if p.name != "self"]


def find(path):
    module, _, names = path.partition(":")
    if module == "fit":  # users meet a result's class, but never import it
        from fmodels.data.registry import STORABLE

        for name in fm.__all__:
            getattr(fm, name)
        first, *rest = names.split(".")
        value = STORABLE[first]
    else:
        value, rest = import_module(module), names.split(".")
    for name in rest:
        fields = getattr(value, "__dataclass_fields__", ())
        value = None if name in fields else getattr(value, name)
    return value


def interface():
    exported = {name: import_module(name).__all__ for name in MODULES} | NAMED
    found = {}
    for module, names in (exported | {"fit": FITS}).items():
        for name in names:
            value = find(path := f"{module}:{name}")
            if module != "fmodels" and getattr(fm, name, None) is value:
                found[path] = None
                continue
            is_result = inspect.isclass(value) and issubclass(value, fm.Fit) and name in FITS
            found[path] = None if is_result else parameters(value)
            if inspect.isclass(value):
                ours = [base for base in value.__mro__ if base.__module__.startswith("fmodels")]
                members = {key for base in ours for key in vars(base) if not key.startswith("_")}
                for member in sorted(members):
                    found[f"{path}.{member}"] = parameters(find(f"{path}.{member}"))
    return found


def examples():
    """Each page of today's manual that has code, as one script."""
    root, found = RELEASED.parents[1], {}
    for page in [root / "README.md", *root.glob("docs/*.md")]:
        text = page.read_text(encoding="utf-8")
        if blocks := re.findall(r"^```python\n(.*?)^```", text, re.S | re.M):
            found[page.stem] = "\n".join(blocks)
    return found


def breaks(old, new):
    """Why a call that suited the parameters `old` might not suit `new`."""
    kinds = {name: kind for name, kind, _ in new}
    before, after = ([p[0] for p in side if p[1] in POSITIONAL] for side in (old, new))
    if before != after[: len(before)]:
        yield f"the positional arguments {before} are now {after}"
    for name, kind, _ in old:
        if kind == "KEYWORD_ONLY" and name not in kinds and "VAR_KEYWORD" not in kinds.values():
            yield f"{name} is gone"
    needed = {name for name, _, required in old if required}
    for name, kind, required in new:
        if required and not kind.startswith("VAR") and name not in needed:
            yield f"{name} is now required"


@pytest.mark.smoke
@pytest.mark.parametrize("path", sorted(RELEASED.glob("*/*.json")), ids=lambda p: p.parent.name)
def test_released_names_and_signatures_hold(path):
    faults = []
    for name, old in json.loads(path.read_text()).items():
        try:
            new = parameters(find(name))
        except (AttributeError, ImportError, KeyError):
            faults.append(f"{name} is gone")
            continue
        if old is not None:
            faults += [f"{name}: {fault}" for fault in breaks(old, new or [])]
    assert not faults


def test_a_changed_signature_is_noticed():
    old = parameters(lambda a, b=1, *, c=2: None)
    assert not list(breaks(old, parameters(lambda a, b=1, d=0, *, c=2: None)))
    for changed in (lambda b, a=1, *, c=2: None, lambda a, b=1: None, lambda a, b, *, c=2: None):
        assert list(breaks(old, parameters(changed)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(RELEASED.glob("*/*.txt")), ids=lambda p: f"{p.parent.name}/{p.stem}"
)
def test_released_examples_run(path, tmp_path, monkeypatch):
    script = path.read_text(encoding="utf-8")
    if script in examples().values():
        pytest.skip("the manual still has this text, and its own test runs it")
    monkeypatch.chdir(tmp_path)
    exec(compile(script, path.name, "exec"), {"__name__": "__main__"})


if __name__ == "__main__":
    folder = RELEASED / fm.__version__
    folder.mkdir()
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name, script in examples().items():
        (folder / f"{name}.txt").write_text(script, encoding="utf-8")
