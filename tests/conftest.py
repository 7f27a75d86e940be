import os
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

plt.switch_backend("Agg")


def pytest_configure(config):
    """Compiled programs go to a fresh folder, which the parallel workers share."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        os.environ["XDG_CACHE_HOME"] = folder.name
        config.add_cleanup(folder.cleanup)


@pytest.fixture(scope="session", autouse=True)
def two_chains():
    """The default number of chains is the same on every machine that runs the tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fmodels.models.base.workers", lambda: 2)
        yield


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
