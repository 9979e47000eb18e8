import matplotlib
import pytest

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _scratch(doctest_namespace, tmp_path):
    """Examples in docstrings write to ``tmp_path``; figures are closed after each test."""
    doctest_namespace["tmp_path"] = tmp_path
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
