"""Bad usage, bad input and unusable destinations: one message, before any work."""

import os
from unittest import mock

import numpy as np
import pytest

from distpolar.cli.commands import polar
from tests.cli.helpers import blocks, call, datasets, fail, listing, on_root, saved, succeed
from tests.support.matrices import gaussian

pytestmark = pytest.mark.grids((3, 1))

REFUSED = {
    "frobnicate": "invalid choice",
    "polar": "input file is missing",
    "polar a.npy --meth ldl": "unrecognized arguments",
    "polar a.npy --method magic": "invalid choice",
    "polar a.npy --grid 2x2": "needs 4 ranks, but this run has 3",
    "polar a.npy --grid 3": "as in 2x3",
    "polar a.npy --block-size 0": "positive integer",
    "polar a.npy --block-size 99999999999999999999": "positive integer",
    "polar a.npy --bounds 2,1": "lower ≤ upper",
    "polar a.npy --bounds 2": "two numbers",
    "polar a.npy --tau 1": "must be a number above",
    "polar a.npy --checkpoint c --checkpoint-interval nan": "number of seconds",
    "polar a.npy --checkpoint-interval 5": "needs --checkpoint",
    "polar a.npy --ranks 5": "needs --dry-run",
    "polar a.npy --dry-run --size 5": "either INPUT or --size",
    "polar absent.npy": "no such file",
    "polar truncated.npy": "truncated",
    "polar nan.npy": "row 5, column 5",
    "sign wide.npy": "needs a square matrix",
    "polar a.npy --shape 4x9": "says that it is 6 × 6",
    "polar a.npy --symmetrize": "applies to blocks",
    "sign a.npy --method ldl": "needs a pseudosymmetric",
    "example toluene": "only benzene",
    "study": "without a launcher",
    "polar empty.npy": "empty",
    "polar a.npy --signature 2,2": "length 4, but the matrix needs 6",
    "polar a.npy --signature 99999999999,1": "but the matrix needs 6",
    "polar a.npy --signature halve": "identity, half, P,Q or a file",
    "polar a.npy --signature twos.npy": "only 1 and -1",
    "polar odd.npy --signature half": "even order",
    "polar a.npy --triangle lower": "applies to blocks",
    "polar a.npy --signature half --inner-product a.npy": "either signatures or inner products",
    "polar a.npy --column-inner-product a.npy": "needs --inner-product",
    "polar a.npy --inner-product odd.npy": "must be 6 × 6",
    "polar h.npz --signature identity": "always have the signature",
    "polar nan.npy a.npy": "NaN",
    "bse nan.npy": "NaN at row 5, column 5",
    "sign a.npy --signature identity": "not pseudosymmetric",
    "polar a.npy --out odd.npy": "--overwrite",
    "polar a.npy --out a.npy --overwrite": "never replaced",
    "polar a.npy --out link.npy --overwrite": "never replaced",
    "polar a.npy --signature signs.npy --report signs.npy --overwrite": "never replaced",
    "polar a.npy --out o.csv": "HDF5 or .npy",
    "polar a.npy --out absent/o.h5": "does not exist",
    "polar a.npy --report absent/r.json": "does not exist",
    "polar a.npy --trace .": "directory",
    "polar a.npy --out o.h5 --report ./o.h5": "would both write",
    "polar a.npy --out o.npy --trace o.S.npy": "would both write",
    "polar a.npy --out c/checkpoint.h5 --checkpoint c": "would both write",
    "polar a.npy --out c --checkpoint c": "would both write",
    "polar a.npy --checkpoint odd.npy": "not a directory",
    "polar a.npy --checkpoint odd.npy/c": "cannot be written",
    "generate example2 --size 7": "even order",
    "generate excitonic --condition 10": "does not apply",
    "generate general --condition 0.1": "at least 1",
    "generate general --size 2000000000": "not enough memory",
    "convert a.npy --out a.npy --overwrite": "never replaced",
    "verify absent.h5": "no such file",
    "verify a.npy": "does not record its input",
}


def lay_out_inputs():
    a = gaussian((6, 6))
    arrays = {"a": a, "wide": a[:3], "odd": a[:5, :5], "empty": a[:0, :0], "truncated": a}
    arrays |= {"nan": a + np.diag([0] * 5 + [np.nan]), "twos": np.full(6, 2), "signs": np.ones(6)}
    for name, array in arrays.items():
        np.save(f"{name}.npy", array)
    np.savez("h.npz", **blocks(3))
    os.truncate("truncated.npy", 200)
    os.symlink("a.npy", "link.npy")


def test_each_refusal_names_its_cause_and_changes_nothing(grid, tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        on_root(grid, lay_out_inputs)
        before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
        for line, cause in REFUSED.items():
            status, out, err = call(grid, *line.split())
            assert (status, len(err.splitlines())) == (2, 1), (line, err)
            assert cause in err, (line, err)
            assert " step " not in out, line
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_error_on_one_rank_is_reported_once(grid, tmp_path):
    source, last = saved(grid, tmp_path / "a.npy", gaussian((9, 9))), grid.rank == 2
    assert "invalid choice" in fail(grid, "polar", source, "--method", "magic" if last else "qr")
    assert "different command lines" in fail(grid, "polar", source, "--method", "ldl" if last else "qr")
    missing = FileNotFoundError(2, "No such file or directory")
    with mock.patch("distpolar.io.access.os.open", side_effect=missing if last else os.open):
        assert "No such file" in fail(grid, "polar", source)


def test_a_result_is_replaced_only_on_request(grid, tmp_path):
    source, out = saved(grid, tmp_path / "a.npy", np.eye(4)), tmp_path / "o.h5"
    succeed(grid, "polar", source, "--out", out)
    saved(grid, source, -np.eye(4))
    with mock.patch.object(polar.loading, "load", side_effect=AssertionError("it was read")):
        assert "exists already" in fail(grid, "polar", source, "--out", out)
    succeed(grid, "polar", source, "--out", out, "--overwrite")
    np.testing.assert_allclose(datasets(out)["W"], -np.eye(4), atol=1e-14)
    assert listing(tmp_path) == ["a.npy", "o.h5"]
