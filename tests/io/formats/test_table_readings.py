"""Tables that hold more than a matrix's rows: indices, sizes, parts of complex numbers, wrapped lines."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import distpolar
from distpolar import Grid, InputError, InputWarning
from distpolar.io.small_arrays import read_dipoles, read_signs
from tests.io.helpers import small_tiles
from tests.support.matrices import gaussian

A, Z = gaussian((6, 6)).round(5), gaussian((6, 6), "complex128").round(5)
TEAM = Grid.alone().everyone
PAIRS = np.stack([Z.real, Z.imag], axis=-1).reshape(6, 12)


def lines(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def numbered(a, first=1):
    return [[first + k, *row] for k, row in enumerate(a.tolist())]


def listed(a, first=1):
    parts = lambda z: (z.real, z.imag) if np.iscomplexobj(a) else (z,)  # noqa: E731
    return [[i + first, j + first, *parts(z)] for (i, j), z in np.ndenumerate(a) if z]


def wrapped(a, width):
    return lines(row[k : k + width] for row in a for k in range(0, len(row), width))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "given"


def without_doubt(read, *arguments, **options):
    """Python is told of the reading, but of no other."""
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", ".*shape= confirms that, or picks another$", InputWarning)
        return read(*arguments, **options)


def quietly(call, *arguments, **options):
    with warnings.catch_warnings(action="error"), small_tiles(7):
        return call(*arguments, **options)


BANDED = np.triu(np.tril(A, 1), -1)
PLAIN = {
    "triplets": (lines(listed(A)), A),
    "triplets from 0, by columns": (lines(sorted(listed(A, 0), key=lambda row: row[1]), ","), A),
    "shuffled triplets": (lines(sorted(listed(A[:4]), key=lambda row: row[2]), ";"), A[:4]),
    "triplets as floats": (lines(np.array(listed(A))), A),
    "triplets with parts": (lines(listed(Z)), Z),
    "complex triplets": (lines([i, j, complex(x, y)] for i, j, x, y in listed(Z)), Z),
    "sparse triplets": (lines(listed(BANDED)), BANDED),
    "named triplets": ("row,col,value\n" + lines(listed(A - BANDED), ","), A - BANDED),
    "counted triplets": ("6 6 20\n" + lines(listed(A - BANDED)), A - BANDED),
    "row numbers": (lines(numbered(A)), A),
    "row numbers from 0": ("title\n" + lines(numbered(A, 0), "\t"), A),
    "row numbers as floats": (lines(np.array(numbered(A))), A),
    "numbered complex rows": (lines(numbered(Z)), Z),
    "named row numbers": ("index,a,b\n" + lines(numbered(A[:, :2]), ","), A[:, :2]),
    "row and column numbers": (lines([range(1, 7), *numbered(A)]), A),
    "column numbers": (lines([range(1, 7), *A]), A),
    "sizes": ("6 4\n" + lines(A[:, :4]), A[:, :4]),
    "sizes above two columns": ("6 2\n" + lines(A[:, :2]), A[:, :2]),
    "the order": ("6\n" + lines(A), A),
    "sizes and wrapped rows": ("6 6\n" + wrapped(A, 4), A),
    "sizes and parts": ("6 6\n" + lines(PAIRS), Z),
    "named parts": ("# " + "Re Im " * 6 + "\n" + lines(PAIRS), Z),
    "parts in halves": (
        "re_a,re_b,im_a,im_b\n" + lines(np.hstack([Z.real[:, :2], Z.imag[:, :2]]), ","),
        Z[:, :2],
    ),
    "tall": (lines(A[:, :3]), A[:, :3]),
    "wide": (lines(A[:4]), A[:4]),
    "integers": (lines([[1, 2, 3], [2, 4, 5], [3, 5, 9]]), [[1, 2, 3], [2, 4, 5], [3, 5, 9]]),
}


@pytest.mark.parametrize("kind", PLAIN)
def test_plain_evidence_decides(path, kind):
    content, expected = PLAIN[kind]
    path.write_text(content)
    np.testing.assert_array_equal(without_doubt(distpolar.load, path), expected)
    np.testing.assert_array_equal(quietly(distpolar.load, path, shape=np.shape(expected)), expected)
    np.testing.assert_array_equal(without_doubt(distpolar.load, path, transposed=True).T, expected)


DOUBTFUL = {
    "wrapped": (wrapped(A, 3), A),
    "one a line": (wrapped(A, 1), A),
    "one stream": (wrapped([A.ravel()], 4), A),
    "parts": (lines(PAIRS), Z),
    "parts, one entry a line": (wrapped(PAIRS, 2), Z),
    "tall with row numbers": (lines(numbered(A[:, :2])), A[:, :2]),
    "sparse without a diagonal": (lines(listed(A - BANDED)), A - BANDED),
}


@pytest.mark.parametrize("kind", DOUBTFUL)
def test_a_doubt_names_the_flag_and_changes_nothing(path, kind):
    content, meant = DOUBTFUL[kind]
    path.write_text(content)
    as_is = np.loadtxt(path, ndmin=2)
    with pytest.warns(
        InputWarning,
        match=r"shape=\({}, {}\) confirms.* shape=\({}, {}\) ".format(*as_is.shape, *meant.shape),
    ):
        np.testing.assert_array_equal(distpolar.load(path), as_is)
    for expected in (as_is, meant):
        np.testing.assert_array_equal(quietly(distpolar.load, path, shape=expected.shape), expected)


@pytest.mark.parametrize("kind", ["triplets", "row numbers", "sizes above two columns", "column numbers"])
def test_the_shape_always_wins(path, kind):
    path.write_text(PLAIN[kind][0])
    as_is = np.loadtxt(path)
    np.testing.assert_array_equal(quietly(distpolar.load, path, shape=as_is.shape), as_is)


def test_ragged_wrapping_and_a_shape_that_does_not_fit(path):
    path.write_text(wrapped(A, 4))
    with pytest.raises(InputError, match=r"line 2 has 2 entries.*shape=\(6, 6\)"):
        distpolar.load(path)
    np.testing.assert_array_equal(distpolar.load(path, shape=(6, 6)), A)
    np.testing.assert_array_equal(distpolar.load(path, shape=(4, 9), transposed=True), A.reshape(9, 4).T)
    with pytest.raises(InputError, match="36 numbers in 12 lines do not form a 5 × 5"):
        distpolar.load(path, shape=(5, 5))


@given(st.permutations(range(4)), st.sampled_from(["i j re im", "row col Real Imag"]), st.booleans())
def test_named_columns_may_come_in_any_order(tmp_path_factory, order, header, sized):
    path = tmp_path_factory.mktemp("table") / "a"
    for a, names in ((Z, header.split()), (A - BANDED, [*header.split()[:2], "value"])):
        used = [k for k in order if k < len(names)]
        title, *rows = ([row[k] for k in used] for row in [names, *listed(a)])
        path.write_text("# " + lines([title, *[(6, 6, len(rows))] * sized, *rows]))
        np.testing.assert_array_equal(without_doubt(distpolar.load, path), a)


def test_a_column_that_is_only_named_as_an_index_stays(path):
    table = np.column_stack([A[:, 0], [4, 1, 1, 7, 0, 2], A[:, 1]])
    path.write_text("a,n,b\n" + lines(table, ","))
    with pytest.warns(InputWarning, match="column n is named as an index"):
        np.testing.assert_array_equal(distpolar.load(path), table)
    path.write_text("value,i,j\n" + lines((row[2:] + row[:2] for row in listed(A)), ","))
    np.testing.assert_array_equal(quietly(distpolar.load, path, shape=(36, 3))[:, 0], A.ravel())


@pytest.mark.parametrize("header", ["a n b c", "! one row a line"])
def test_fractions_are_no_indices_whatever_stands_above_them(path, header):
    path.write_text(header + "\n" + lines(A[:, :4]))
    np.testing.assert_array_equal(quietly(distpolar.load, path), A[:, :4])


def test_one_listed_triangle_is_noticed(path):
    path.write_text(lines(listed(np.tril(A))))
    with pytest.warns(InputWarning, match="one triangle only"):
        np.testing.assert_array_equal(distpolar.load(path), np.tril(A))


@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 99))
def test_a_table_of_fractions_is_always_itself(tmp_path_factory, m, n, seed):
    path, a = tmp_path_factory.mktemp("table") / "a", gaussian((m, n), seed=seed)
    np.savetxt(path, a)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_array_equal(distpolar.load(path), a)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (lines(numbered(A[:, :3])), A[:, :3]),
        ("# n x y z\n" + lines(numbered(A[:, :3], 0), ","), A[:, :3]),
        (lines([k // 3, k % 3, *row] for k, row in enumerate(A[:, :3])), A[:, :3]),
        ("6\n" + lines(A[:, :3]), A[:, :3]),
        ("x,y,z,index\n" + lines((row[1:] + row[:1] for row in numbered(A[:, :3])), ","), A[:, :3]),
        ("# Re(x) Im(x) Re(y) Im(y) Re(z) Im(z)\n" + lines(PAIRS[:, :6]), Z[:, :3]),
        ("i;x_re;x_im;y_re;y_im;z_re;z_im\n" + lines(numbered(PAIRS[:, :6]), ";"), Z[:, :3]),
        ("! ImX ReX\n" + lines(PAIRS[:, 1::-1]), Z[:, :1]),
    ],
)
def test_dipoles(path, content, expected):
    path.write_text(content)
    np.testing.assert_array_equal(without_doubt(read_dipoles, TEAM, path), expected.T)


def test_six_unnamed_columns_of_dipoles_are_doubted(path):
    path.write_text(lines(PAIRS[:, :6]))
    with pytest.warns(InputWarning, match=r"shape=\(6, 3\)"):
        read_dipoles(TEAM, path)
    np.testing.assert_array_equal(read_dipoles(TEAM, path, shape=(6, 3)), Z[:, :3].T)


def test_a_numbered_signature(path):
    path.write_text("1 1\n2 -1\n3 1\n")
    assert without_doubt(read_signs, TEAM, path).tolist() == [1, -1, 1]
