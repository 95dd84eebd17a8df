"""Text as people type it and spreadsheets save it, and Matrix Market's variants."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from distpolar.io.formats.text import number
from tests.io.helpers import read, refusal
from tests.io.savers import matrix_market
from tests.support.matrices import gaussian

TABLE = [[1.5, -2], [0.003, 4]]


def saved(tmp_path, content):
    path = tmp_path / "given"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize(
    "content",
    [
        "1.5 -2\n0.003 4",
        "1.5 -2\r0.003 4\r",
        "  1.5D+00  -2.0d0\r\n  .3D-02  +4.\r\n\x1a",
        "# a, b\n1.5, -2 # first\n\n% more\n3e-3, 4 ! second\n// end\n",
        "Run 7 of 2024\nleft,right\n1.5,-2,\n,,\n0.003,4,\n",
        "sep=;\n1,5;-2\n0,003;4\n",
        "1.5;-2\n0.003;4\n",
        "1,5\t-2\n0,003\t4\n",
        "1,5 -2\n0,003 4\n",
        '"1,5","-2"\n"0,003","4"\n',
        "1.5|−2\n0.003|4\n",
        "1.5\xa0-2\n0.003\xa04\n",
        "x 1.5 -2\ny 0.003 4\n",
        "0,1\n1.5,-2.0\n0.003,4.0\n",
        "\ta\tb\n0\t1.5\t-2\n1\t0.003\t4\n",
        "\t1.5\t\t-2\n\t0.003\t4\t\n",
        ",0,1\n0,1.5,-2\n1,0.003,4\n",
        '"","V1","V2"\n"1",1.5,-2\n"2",0.003,4\n',
        '"V1" "V2"\n"1" 1.5 -2\n"2" 0.003 4\n',
        *("Größe\n1.5,-2\n0.003,4\n".encode(code) for code in ("utf-16", "utf-16-be", "utf-32", "cp850")),
        gzip.compress("1.5,-2\n0.003,4\n".encode("utf-8-sig"), mtime=0),
    ],
)
def test_spellings_of_one_table(tmp_path, content):
    assert read(saved(tmp_path, content)).tolist() == TABLE


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1 1\n1 -1\n", [[1, 1], [1, -1]]),
        ("2 2\n0.5 1\n", [[2, 2], [0.5, 1]]),
        ("0,1\n1,0\n", [[0, 1], [1, 0]]),
        ("1,2\n3,4\n5,6\n", [[1, 2], [3, 4], [5, 6]]),
        ("0,125;\n0,25;\n0,5;\n", [[0.125], [0.25], [0.5]]),
        ("1 2\n3 4i\n", [[1, 2], [3, 4j]]),
        ("(1,2),(3,4)\n5,(6,-7)\n", [[1 + 2j, 3 + 4j], [5, 6 - 7j]]),
        ("7\n", [[7]]),
    ],
)
def test_tables_that_look_like_something_else(tmp_path, content, expected):
    assert read(saved(tmp_path, content)).tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 2\n3\n4 5\n", "line 2 has 1 entries"),
        ("1,2,3\n4,,6\n", "line 2, entry 2 is empty"),
        ("1\t2\t3\n4\t\t6\n", "line 2, entry 2 is empty"),
        ("1.o,2\n3,4\n5,6\n", "line 1, entry 1 is '1.o'"),
        ("1,2\n#N/A,4\n5,6\n", "line 2, entry 1 is '#N/A'"),
        ("1 2\n3 4%\n", "'4%'"),
        ("1 2\n3 1_0\n", "'1_0'"),
        ("1,2\n3,(4)\n", "'(4)'"),
        ("1,5;2\n1.234;4\n", "use decimal points throughout"),
        ('"1,234",2\n3,4\n', "decimals or thousands"),
        ("0,125\n0,25\n0,5\n", "two integers or one number"),
        ("0,1\n5,6\n7,8\n", "a header or a row"),
        ("1,2\n3,4\ntotal,6\n", "line 3, entry 1 is 'total'"),
        ("x,y,z\n1,2,\n3,4,\n", "line 2 has no entry in the column 'z'"),
        ("x,y,note\n1,2,good\n3,4,good\n", "line 2, entry 3 is 'good'"),
        ("\x1b[1m%%MatrixMarket matrix array real general\x1b[0m\n2 1\n1\n2\n", "Matrix Market"),
        ("sign\nabout 1\n-1\n1\n", "line 2, entry 1 is 'about'"),
        ("Dear reader\n", "no rows of numbers"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, content, message):
    assert message in refusal(saved(tmp_path, content))


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *((cell, 1 - 2j) for cell in ("1-2j", "1-2i", "(1-2J)", "1.0-2.0im", "1-2*I", "1+-2j", "1D0-.2d+1i")),
        ("-2.5j", -2.5j),
        ("1e-3+1e+3j", 0.001 + 1000j),
        ("0.15-119", 1.5e-120),
        *((cell, None) for cell in ("1-2", "i", "1e", "--1", "1.2.3", "0x10", "")),
    ],
)
def test_numbers(cell, value):
    assert number(cell) == value


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_matrix])
@pytest.mark.parametrize(
    ("symmetry", "image"),
    [("symmetric", np.transpose), ("skew-symmetric", lambda a: -a.T), ("hermitian", lambda a: a.conj().T)],
)
def test_matrix_market_triangles(tmp_path, form, symmetry, image):
    a = gaussian((6, 6), "complex128")
    a += image(a).copy()
    matrix_market(tmp_path / "a", form(a), symmetry=symmetry)
    assert symmetry in (tmp_path / "a").read_text()
    np.testing.assert_array_equal(read(tmp_path / "a"), a)


@pytest.mark.parametrize(
    "body",
    [
        "coordinate pattern symmetric\n3 3 2\n1 1\n3 2\n",
        "coordinate integer general\n2 3 3\n1 1 4\n2 3 -1\n1 1 5\n",
        "coordinate real symmetric\n%\n\n2 2 2\n1 2 0.5\n2 2 1\n",
        "coordinate real general\n2 2 0\n",
    ],
)
def test_matrix_market_agrees_with_scipy(tmp_path, body):
    path = saved(tmp_path, f"%%MatrixMarket matrix {body}")
    np.testing.assert_array_equal(read(path), scipy.io.mmread(path).toarray())


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("array quaternion general\n1 1\n1\n", "not supported"),
        ("array real general\n2 2\n1\n2\n3\n", "ends after 3 of 4"),
        ("array real general\n1 1\n1\n2\n", "line 4 holds one more"),
        ("array real general\n2 1\n1\n2,5\n", "line 4 should hold one real number"),
        ("array real general\n99999 99999\n1\n", "can hold only"),
        ("array real symmetric\n2 3\n1\n", "is square"),
        ("coordinate real general\n2 2\n", "rows, columns and entries"),
        ("coordinate real general\n2 2 1\n0 1 1\n", "indices count from 1"),
        ("coordinate real general\n999999 999999 1\n1 1 1\n", "absurd size"),
        ("coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "both triangles"),
    ],
)
def test_faulty_matrix_market_files(tmp_path, body, message):
    assert message in refusal(saved(tmp_path, f"%%MatrixMarket matrix {body}"))
