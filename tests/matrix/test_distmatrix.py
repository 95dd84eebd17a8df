import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distpolar import DistMatrix, InputError
from distpolar.linalg.ldl.wide_search import _hermitian_columns
from distpolar.matrix import elementwise as each
from distpolar.matrix import gather, symmetry
from distpolar.matrix import redistribute as moves
from distpolar.matrix.panels import panel_along
from distpolar.matrix.signature import as_signs, signature
from distpolar.runtime import transfers
from distpolar.runtime.tasks import operation
from tests.support.matrices import DTYPES, gaussian, hermitian, random_signs

sizes, blocks, dtypes = st.integers(1, 45), st.sampled_from([1, 3, 8, 16, 64]), st.sampled_from(DTYPES)


@given(m=sizes, n=sizes, block=blocks, dtype=dtypes)
def test_local_arrays_follow_the_block_cyclic_rule(grid, m, n, block, dtype):
    a = gaussian((m, n), dtype)
    matrix = DistMatrix.from_numpy(a, grid, block)
    i, j = (np.arange(a.shape[k]) // block % grid.shape[k] == grid.position[k] for k in (0, 1))
    assert np.array_equal(matrix.local, a[np.ix_(i, j)])
    assert matrix.local.flags.f_contiguous
    assert matrix.dtype == dtype
    assert np.array_equal(matrix.to_numpy(), a)
    assert np.array_equal(matrix[m // 3 :, n // 2 :].T.to_numpy(), a[m // 3 :, n // 2 :].T)


@given(m=sizes, n=sizes, block=blocks, other=blocks, dtype=dtypes, shift=st.integers(0, 9))
def test_redistribution_and_permutation(grid, m, n, block, other, dtype, shift):
    a = gaussian((m, n), dtype)
    matrix = DistMatrix.from_numpy(a, grid, block)
    assert np.array_equal(moves.adjoint(matrix).to_numpy(), a.conj().T)
    assert np.array_equal(moves.redistributed(matrix[shift:, 1:], other).to_numpy(), a[shift:, 1:])
    rows, columns = (np.random.default_rng(shift).permutation(size) for size in (m, n))
    assert np.array_equal(moves.selected_rows(matrix.T, columns[::2]).T.to_numpy(), a[:, columns[::2]])
    moves.permute_rows(matrix, rows)
    moves.permute_rows(matrix.T, columns)
    assert np.array_equal(matrix.to_numpy(), a[np.ix_(rows, columns)])


def test_transfers_split_at_the_size_limits(grid):
    a, order = hermitian(50, "complex128"), np.random.default_rng(0).permutation(50)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(transfers, "MAX_MESSAGE_BYTES", 200)
        for module, name in ((gather, "_STRIP"), (symmetry, "_STRIP"), (moves, "_ROUND")):
            patch.setattr(module, f"{name}_ENTRIES", 60)
        matrix = DistMatrix.from_numpy(np.tril(a), grid, 4)
        assert np.array_equal(symmetry.mirror_lower(matrix).to_numpy(), a)
        assert symmetry.symmetrize(matrix) == 0
        moves.permute_rows(matrix, order)
        assert np.array_equal(moves.adjoint(matrix).to_numpy(), a[order].conj().T)
        assert np.array_equal(grid.everyone.sum(np.arange(99.0)), grid.size * np.arange(99.0))


def test_copies_between_groups_of_ranks(grid):
    a = gaussian((23, 17))
    count = min(2, grid.size)
    group, subgrid = grid.groups(count)
    part = DistMatrix.zeros((17, 20), subgrid, block_size=5) if group == count - 1 else None
    moves.copy_across(grid.everyone, part, DistMatrix.from_numpy(a, grid, 3)[3:, :].T)
    back = DistMatrix.zeros((17, 20), grid, block_size=4)
    moves.copy_across(grid.everyone, back, part)
    assert np.array_equal(back.to_numpy(), a[3:].T)


@given(n=sizes, block=blocks, dtype=dtypes)
def test_panels(grid, n, block, dtype):
    a = hermitian(n + 3, dtype)
    matrix = DistMatrix.from_numpy(a, grid, block)
    for axis in (matrix.rows[:n], matrix.columns[1 : n + 1]):
        with operation("test") as graph:
            panel = panel_along(graph, "panel", matrix[3:, 1:4], axis)
        assert np.array_equal(panel.array, a[3:, 1:4][axis.indices])
    wanted = np.random.default_rng(n).permutation(n)[:5]
    lower = each.keep_lower(matrix)[3:, 3:]
    assert np.array_equal(_hermitian_columns(lower, wanted), a[3:, 3:][lower.row_indices][:, wanted])


@given(n=sizes, block=blocks, dtype=dtypes, conjugated=st.booleans(), sign=st.sampled_from([1, -1]))
def test_symmetrize(grid, n, block, dtype, conjugated, sign):
    a = gaussian((n, n), dtype)
    image = sign * (a.conj().T if conjugated else a.T)
    matrix = DistMatrix.from_numpy(a, grid, block)
    worst = symmetry.symmetrize(matrix, conjugated=conjugated, sign=sign)
    assert worst == pytest.approx(np.abs(a - image).max(), rel=1e-5)
    result = matrix.to_numpy()
    assert np.allclose(result, (a + image) / 2, atol=1e-6)
    assert np.array_equal(result, sign * (result.conj().T if conjugated else result.T))


@given(m=sizes, n=sizes, block=blocks, dtype=dtypes)
def test_elementwise(grid, m, n, block, dtype):
    a, left, right = gaussian((m, n), dtype), random_signs(m), random_signs(n, 1)
    matrix = DistMatrix.from_numpy(a, grid, block)
    assert each.frobenius_norm(matrix) == pytest.approx(np.linalg.norm(a), rel=1e-6)
    assert each.largest_entry(matrix)[1:] == np.unravel_index(np.abs(a).argmax(), a.shape)
    assert np.array_equal(each.diagonal(matrix), a.diagonal())
    assert np.array_equal(each.keep_lower(matrix.copy().T).T.to_numpy(), np.triu(a))
    changed = each.add_to_diagonal(each.combine(each.scale(matrix.copy(), left, right), 2, matrix, -1), 3)
    assert np.allclose(changed.to_numpy(), 2 * left[:, None] * a * right - a + 3 * np.eye(m, n), atol=1e-5)


@pytest.mark.parametrize(("value", "named"), [(np.nan, "NaN"), (-np.inf, "an infinite value")])
def test_an_entry_that_is_not_finite_is_named_on_every_rank(grid, value, named):
    a = gaussian((9, 9))
    a[7, 5] = value
    with pytest.raises(InputError, match=f"{named} at row 7, column 5"):
        each.require_finite(DistMatrix.from_numpy(a, grid, 2))


@pytest.mark.grids((1, 2), (2, 2))
def test_ranks_that_disagree_all_raise(grid):
    with pytest.raises(InputError, match="disagree"):
        DistMatrix.from_numpy(np.ones((4, 4 + grid.rank)), grid)
    with pytest.raises(InputError, match="2 dimensions"):
        DistMatrix.from_numpy(np.ones(4) if grid.rank == 1 else np.ones((4, 4)), grid)


def test_from_function(grid):
    matrix = DistMatrix.from_function(lambda i, j: 1 / (1 + i + 2 * j), (11, 7), grid, block_size=2)
    assert np.array_equal(matrix.to_numpy(), np.fromfunction(lambda i, j: 1 / (1 + i + 2 * j), (11, 7)))
    with pytest.raises(InputError, match="complex"):
        DistMatrix.from_function(lambda i, j: 1j * i + j, (3, 3), grid)


@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        ([1, -1], "length 2"),
        ([1, 0, 1], "entry 1 is 0"),
        (np.ones((3, 3)), "not diagonal"),
        ("half", "numbers"),
    ],
)
def test_bad_signatures(sigma, message):
    with pytest.raises(InputError, match=message):
        as_signs(sigma, 3)


def test_signature_forms():
    assert as_signs(np.diag(signature(1, 2)), 3).tolist() == [1, -1, -1]
    assert as_signs(None, 2).tolist() == [1, 1]
