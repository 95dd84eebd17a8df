"""The summary's prediction of what ELPA would save."""

from types import SimpleNamespace

import numpy as np

from distpolar.cli.commands.bse.summary import elpa_rows


def hint(n, ranks=64, **report):
    fields = {"splits": 7, "solver": "sign", "count": n} | report
    x = SimpleNamespace(shape=(n, n), dtype=np.dtype(complex))
    return dict(elpa_rows(SimpleNamespace(report=SimpleNamespace(**fields), x=x), ranks)).get("hint")


def test_only_a_long_reduction_on_the_grid_gets_the_hint():
    assert "a model's prediction), and could replace the sign function" in hint(50_000)
    assert hint(2000) is hint(50_000, splits=0) is hint(50_000, solver="lobpcg") is None
