import numpy as np
import pandas as pd
import pytest

import fmodels as fm
from fmodels.data.formula import build_design, check_replicated
from fmodels.data.reuse import reusing

TABLE = pd.DataFrame(
    {
        "x": [1.0, 4, 2, 8, 5, 7],
        "sex": list("fmfmfm"),
        "id": [3, 3, 5, 5, 9, 9],
        "row": range(6),
        "âge du père": [30, 41, 25, 33, 52, 38],
        "gap": [1, np.nan, 2, 3, np.nan, 4],
        "dose": pd.Categorical(list("hhllhl"), ["l", "unused", "h"]),
    }
)


@pytest.mark.smoke
def test_names_and_new_rows():
    design = build_design("~ sex + `âge du père` + dose + (x | id)", TABLE)
    assert design.names == ["Intercept", "sex[m]", "âge du père", "dose[h]"]
    x, (intercept, slope) = design.at(TABLE.iloc[[3, 0]].assign(id=[5.0, 77]))
    np.testing.assert_array_equal(x, design.fixed[[3, 0]])
    assert (intercept.codes.tolist(), slope.values.tolist()) == ([1, -1], [8, 1])
    assert design.at(TABLE.drop(columns="id"))[1][0].matrix().sum() == 0
    with pytest.raises(fm.InputError, match="unseen levels 'x'"):
        design.at(TABLE.assign(sex="x"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ weight", "no column 'weight'. The columns are 'x'"),
        ("y ~ x", "curves are the response"),
        ("~ x +", "Cannot read"),
        ("~ gap", "missing in rows 1, 4"),
        ("~ x + sex + I(2 * x)", r"'I\(2 \* x\)' is aliased with 'x'\."),
        ("~ log(x - 1)", "not finite in rows 0"),
        ("~ 0 + (1 | id)", "no fixed effect"),
        ("~ np.save('file', x)", "cannot call 'np.save'"),
        ("~ I(print(x))", "cannot call 'print'"),
        ("~ I(`print`(x))", "Cannot"),
        ("~ I((print)(x))", "Cannot"),
        ("~ (1 | row)", "unidentifiable"),
    ],
)
def test_bad_formulas_are_explained(formula, message):
    with pytest.raises(fm.InputError, match=message):
        check_replicated(build_design(formula, TABLE))


def test_a_batch_reuses_only_equal_tables():
    reordered = TABLE.assign(dose=TABLE["dose"].cat.reorder_categories(["h", "unused", "l"]))
    with reusing():
        tables = (TABLE, TABLE.copy(), reordered, reordered.assign(x=-TABLE["x"]))
        first, same, other, negated = (build_design("~ x + dose", table) for table in tables)
    assert same is first is not build_design("~ x + dose", TABLE)
    assert (other.names[2], negated.fixed[0, 1]) == ("dose[l]", -1)
