"""What a formula means, against columns built by hand, and what it refuses."""

import random
import subprocess
import sys
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import fmodels as fm
from fmodels.data.formula import EarlyFormula, build_design, parse

RNG, N = np.random.default_rng(0), 240
TABLE = pd.DataFrame(
    {
        "x": RNG.normal(size=N),
        "z": RNG.uniform(1, 2, N),
        "k": RNG.integers(1, 4, N),
        "a": RNG.choice(list("pq"), N),
        "b": RNG.choice(list("uvw"), N),
        "g": RNG.integers(8, size=N),
        "body mass": RNG.normal(size=N),
        "day": pd.date_range("2020-01-01", periods=N),
    }
)
x, z, k, a, b, g = (TABLE[name].to_numpy() for name in "xzkabg")


@pytest.mark.smoke
@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("I(x^2)", [x**2]),
        ("exp(-x**2)", [np.exp(-(x**2))]),
        ("I(z**2**-1) + I(1e-3 * x)", [z**0.5, x / 1000]),
        ("I((x + z) * k) + I(x + z * k)", [(x + z) * k, x + z * k]),
        ("I((x > 0) + (z > 1.5))", [1 * (x > 0) + (z > 1.5)]),
        ("I(x > 0 & !(a == 'p'))", [(x > 0) & (a != "p")]),
        ("I(b %in% c('u', 'w')) + I(g %% 2)", [b != "v", g % 2]),
        ("I(k**-1) + log(z, 2) + sin(2 * pi * z)", [1 / k, np.log2(z), np.sin(2 * np.pi * z)]),
        ("ifelse(a == 'p', x, 0)", [x * (a == "p")]),
        ("factor(k)", [k == 2, k == 3]),
        ("as.factor(k)", [k == 2, k == 3]),
        ("factor(b, levels=c('w', 'v', 'u'))", [b == "v", b == "u"]),
        ("C(b, levels=['w', 'v', 'u'])", [b == "v", b == "u"]),
        ("relevel(factor(k), ref='2')", [k == 1, k == 3]),
        ("C(b, Treatment(reference='v'))", [b == "u", b == "w"]),
        ("C(k, Sum)", [1 * (k == 1) - (k == 3), 1 * (k == 2) - (k == 3)]),
        ("C(a, contr.sum)", [np.where(a == "p", 1, -1)]),
        ("Q('body mass')", [TABLE["body mass"]]),
        ("poly(x, 2, raw=TRUE)", [x, x**2]),
        ("(x + z + k)^2 - k:x", [x, z, k, x * z, z * k]),
        ("a / x", [a == "q", x * (a == "p"), x * (a == "q")]),
        ("a + x %in% a", [a == "q", x * (a == "p"), x * (a == "q")]),
    ],
)
def test_spellings(formula, columns):
    design = build_design(f"~ {formula}", TABLE)
    np.testing.assert_allclose(design.fixed, np.column_stack([np.ones(N), *columns]), atol=1e-12)
    np.testing.assert_allclose(design.at(TABLE[5:6])[0], design.fixed[5:6], atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("(1 | I(x > 0))", {"1|I(x > 0)": (x > 0, 1)}),
        ("(1 | C(x > 0))", {"1|C(x > 0)": (x > 0, 1)}),
        ("(x || g)", {"1|g": (g, 1), "x|g": (g, x)}),
        ("(x - 1 | g)", {"x|g": (g, x)}),
        ("(1 | k / g)", {"1|k": (k, 1), "1|k:g": (10 * k + g, 1)}),
    ],
)
def test_random_terms(formula, terms):
    design = build_design(f"~ {formula}", TABLE)
    assert [term.name for term in design.random] == list(terms)
    for term, new in zip(design.random, design.at(TABLE[:3])[1], strict=True):
        groups, values = terms[term.name]
        np.testing.assert_array_equal(term.codes, np.unique(groups, return_inverse=True)[1])
        np.testing.assert_array_equal(term.values, values)
        np.testing.assert_array_equal(new.codes, term.codes[:3])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a x", "at 'x'"),
        ("a, x", "at ','"),
        ("a + b) + x", r"at '\)'"),
        ("x^2", r"I\(x\*\*2\)"),
        ("x > 0", r"I\(x > 0\)"),
        ("s(x)", r"cr\(x"),
        (".", "Name each column"),
        ("b[u]", r"I\(b == "),
        ("day", r"C\(day\)"),
        ("sqrt(x, z)", r"It is sqrt\(x\)"),
        ("T(b, 'no')", "levels are 'u', 'v', 'w'"),
        ("x * (1 | g)", "can only be added"),
        ("I(log.mro[a](x))", "no index"),
        ("I(log.mro(x))", "cannot call"),
        ("I(log.mro)", "no column"),
        ("I('a' * 999999999999)", "needs numbers"),
        ("I(x + 9**(9**9))", "no finite number"),
        ("poly(x, 10**9)", "basis functions"),
        ("*".join(f"x{i}" for i in range(20)), "terms, but the limit"),
        ("+".join(f"x{i}" for i in range(3000)), "terms, but the limit"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("C(x):C(z)", "design columns"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(formula, message):
    with pytest.raises(fm.InputError, match=message):
        build_design(f"~ {formula}", TABLE)


@pytest.mark.parametrize(
    ("formula", "values", "message"),
    [
        ("~ x + s", ["f"], "'s' has the one level 'f'"),
        ("~ s", ["Control", "control"], "differ only by case"),
        ("~ (1 | s)", ["A1", "A1 "], "differ only by case or spacing"),
    ],
)
def test_doubtful_factors_are_noted(formula, values, message):
    with pytest.warns(fm.DataWarning, match=message):
        design = build_design(formula, TABLE.assign(s=np.resize(values, N)))
    assert message in design.notes[0]


def test_early_formulas_keep_their_meaning():
    design = build_design(EarlyFormula("~ I(-x**2) + (1 | I(g > 3)) z"), TABLE)
    np.testing.assert_allclose(design.fixed, np.c_[np.ones(N), x**2])
    np.testing.assert_array_equal(design.random[0].codes, g)


def test_random_formulas_span_their_terms():
    """Whatever the order and spelling, X is a basis for the terms' indicator products."""
    rng = random.Random(0)
    spans = {"x": x[:, None], "z": z[:, None]}
    spans |= {name: pd.get_dummies(TABLE[name]).to_numpy(float) for name in "abk"}
    spellings = {"x": ["x", "`x`", "I(x)"], "z": ["z", "Q('z')", "{z}"], "a": ["a", "S(a)"]}
    spellings |= {"b": ["b", "relevel(b, 'v')"], "k": ["C(k)", "factor(k)", "C(k, Sum)"]}
    every = [term for size in (1, 2, 3) for term in combinations(spans, size)]
    for _ in range(60):
        spelt = {name: rng.choice(options) for name, options in spellings.items()}
        terms, intercept = rng.sample(every, rng.randint(1, 5)), rng.random() < 0.7
        texts = [":".join(spelt[name] for name in rng.sample(t, len(t))) for t in terms]
        formula = "~" + rng.choice(["+", " + ", "\n+"]).join(texts) + " - 1" * (not intercept)
        wanted = [np.ones((N, 1))] * intercept
        for term in terms:
            wanted.append(np.ones((N, 1)))
            for name in term:
                wanted[-1] = np.einsum("ni,nj->nij", wanted[-1], spans[name]).reshape(N, -1)
        found, rank = build_design(formula, TABLE).fixed, np.linalg.matrix_rank
        assert found.shape[1] == rank(np.hstack(wanted)) == rank(np.hstack([found, *wanted]))


@pytest.mark.filterwarnings("ignore")
def test_any_text_gives_a_design_or_an_input_error():
    rng, built = random.Random(0), 0
    leaves = "x z k a b day 0 1 2 -1 2.5 1e999 'u' None TRUE Sum [] [1,2] Sum()".split()  # noqa: SIM905
    calls = "I C T S c poly bs cr cc scale log ifelse factor relevel pmin Treatment Q".split()  # noqa: SIM905
    signs = "+ + - * / : ** ^ | || & == < %in% %% , = ~".split()  # noqa: SIM905

    def grow(depth):
        if not depth or rng.random() < 0.3:
            return rng.choice(leaves)
        if rng.random() < 0.5:
            return f"({grow(depth - 1)} {rng.choice(signs)} {grow(depth - 1)})"
        return (
            f"{rng.choice(calls)}({', '.join(grow(depth - 1) for _ in range(rng.randint(1, 2)))})"
        )

    for _ in range(3000):
        noise = rng.randbytes(rng.randint(0, 8)).decode("latin-1")
        text = grow(3)
        at = rng.randint(0, len(text))
        try:
            design = build_design(text[:at] + noise * (rng.random() < 0.2) + text[at:], TABLE[:40])
        except fm.InputError:
            continue
        built += 1
        assert design.fixed.shape == (40, len(design.names))
        np.testing.assert_allclose(design.at(TABLE[:40])[0], design.fixed, atol=1e-9)
    assert built > 100


def test_parsing_needs_no_data():
    assert parse("~ C(k, Sum) + log(`a~b`) + (x | g)").var_names == {"k", "a~b", "x", "g"}


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_many_groups_under_a_cap_on_memory():
    script = """
import resource
import numpy as np, pandas as pd, pytest
from fmodels.data import InputError
from fmodels.data.formula import build_design
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 500_000_000,) * 2)
rows = np.arange(200_000)
table = pd.DataFrame({"g": rows % 10_000, "id": (rows % 60_000).astype(str), "k": rows % 4000})
design = build_design("~ (1 | g)", table)
assert (design.random[0].codes == table["g"]).all()
assert (design.at(table)[1][0].codes == table["g"]).all()
for formula, message in [("~ id", "60,000 levels"), ("~ C(k)", "cells"), ("~ (id | g)", "levels")]:
    with pytest.raises(InputError, match=message):
        build_design(formula, table)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
