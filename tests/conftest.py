from pathlib import Path

import matplotlib.pyplot as plt
import pytest

plt.switch_backend("Agg")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets beside the checkout, which is optional."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data sets are not beside this checkout")
    return folder


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
