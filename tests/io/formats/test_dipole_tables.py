"""Tables of dipoles that have other columns beside the directions."""

import warnings

import numpy as np
import pytest

from distpolar import Grid, InputError, InputWarning
from distpolar.io.small_arrays import read_dipoles
from tests.cli.helpers import call, datasets, on_root, saved, succeed
from tests.support.matrices import gaussian

TEAM = Grid.alone().everyone
COMPLEX = gaussian((3, 7), "complex128")
REAL = COMPLEX.real
ENERGIES = np.linspace(1.5, 4.5, 7)
COLUMNS = {
    "e": ENERGIES,
    "n": range(1, 8),
    "t": [f"{k}->{k + 9}" for k in range(7)],
    "w": ["HOMO-1 -> LUMO"] * 7,
    "q": ['"bright, singlet"'] * 6 + [""],
    **dict(zip("xyz", REAL, strict=True)),
    **dict(zip("XYZ", COMPLEX.imag, strict=True)),
    **dict(zip("abc", COMPLEX, strict=True)),
}


def table(header, keys, separator=",", rows=7):
    """A header above those `COLUMNS`. Capital letters are imaginary parts, and a, b and c are complex."""
    cells = zip(*(COLUMNS[key] for key in keys), strict=True)
    lines = [separator.join(map(str, row)) for row in cells]
    return "\n".join([header, *lines[:rows]]) + "\n"


def read(tmp_path, content, **options):
    (tmp_path / "d").write_text(content, encoding="utf-8")
    return read_dipoles(TEAM, tmp_path / "d", **options)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (table("energy,dx,dy,dz", "exyz"), REAL),
        (table("dx,dy,dz,transition", "xyzt"), REAL),
        (table("dx,dy,dz,transition", "xyzn"), REAL),
        (table("dx dy dz transition", "xyzw", " "), REAL),
        (table("energy\tdx\tdy\tdz", "exyz", "\t").replace("1.5\t", "about 1.5\t"), REAL),
        (table('"energy" "dx" "dy" "dz"', "nexyz", " ").replace("\n1 ", '\n"1" '), REAL),
        (table("Z,label,X,Energy (eV),Y", "zwxey"), REAL),
        (table("mu_x (a.u.),mu_y (a.u.),mu_z (a.u.),note", "xyzq"), REAL),
        (table("# E (eV)  d_x [bohr]  d_y [bohr]  d_z [bohr]  |d|", "exyze", " "), REAL),
        (table("# run 3\n# energy, μx, μy, μz", "exyz", " "), REAL),
        (table("state\tTDM X\tTDM Y\tTDM Z\tf\n\tau\tau\tau", "nxyze", "\t"), REAL),
        (table("n  E  <i|x|a>  <i|y|a>  <i|z|a>\n" + "-" * 30, "nexyz", " "), REAL),
        (table("kx,ky,kz,dipole x,dipole y,dipole z,dipole", "eeexyze"), REAL),
        (table("x,y,z,dx,dy,dz", "eeexyz"), REAL),
        (table(",energy,d1,d2,d3", "nexyz"), REAL),
        (table("energy;dx;dy;dz", "exyz", ";").replace(".", ","), REAL),
        (table("z,y,x", "zyx", rows=3), REAL[:, :3]),
        (table("energy,dy,dx", "eyx"), REAL[:2]),
        (table("energy,dipole", "ex"), REAL[:1]),
        (table("# Transition dipole moments", "xyz", " "), REAL),
        (table("# polarized along z", "xyz", " "), REAL),
        (table("energy,dx,dy,dz", "eabc"), COMPLEX),
        (table("E,Re(dx),Re(dy),Re(dz),Im(dx),Im(dy),Im(dz),name", "exyzXYZw"), COMPLEX),
        (table("dz_imag,dx_real,dy_real,energy,dx_imag,dz_real,dy_imag", "ZxyeXzY"), COMPLEX),
        (table("# E Re x Im x Re y Im y Re z Im z", "exXyYzZ", " "), COMPLEX),
        (table("e,x_r,x_i,y_r,y_i,z_r,z_i", "exXyYzZ"), COMPLEX),
        (table("e,dx,Im dx,dy,Im dy,dz,Im dz", "exXyYzZ"), COMPLEX),
        (table("energy,im,re", "eXx"), COMPLEX[:1]),
    ],
    ids=lambda value: value.partition("\n")[0] if isinstance(value, str) else "",
)
def test_the_header_says_which_columns_are_directions(tmp_path, content, expected):
    with warnings.catch_warnings(action="error"):
        dipoles = read(tmp_path, content)
    assert dipoles.dtype == expected.dtype
    np.testing.assert_array_equal(dipoles, expected)


@pytest.mark.parametrize(
    ("content", "warning", "directions"),
    [
        (table("", "exyz"), r"gives 4 directions.*shape=\(7, 4\)", 4),
        (table("energy,u,v,w", "exyz"), "gives 4 directions", 4),
        (table("dx,,dy,,dz,,energy", "xXyYzZe"), "gives 7 directions", 7),
        (table("dx,dy,dz,mu_x,mu_y,mu_z", "xyzXYZ"), "and not mu_x, mu_y, mu_z", 3),
        (table("re_x,im_x,re_y,jm_y", "xXyY"), "only re_x, im_x, re_y are recognized", 2),
        (table("rx,ix,ry,iy,rz,iz", "xXyYzZ"), "only rx, ry, rz are recognized", 3),
        (table("dx (Debye),dy (Debye),dz (Debye)", "xyz"), "must be in bohr", 3),
    ],
    ids=range(7),
)
def test_doubtful_directions_get_a_warning(tmp_path, content, warning, directions):
    with pytest.warns(InputWarning, match=warning):
        assert len(read(tmp_path, content)) == directions


@pytest.mark.parametrize("header", ["", "energy,dx,dy,dz"])
def test_a_shape_confirms_four_directions(tmp_path, header):
    with warnings.catch_warnings(action="error"):
        dipoles = read(tmp_path, table(header, "exyz"), shape=(7, 4))
    np.testing.assert_array_equal(dipoles, [ENERGIES, *REAL])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("a,1,oops,3", "line 9, entry 3 is 'oops'"),
        ("a,1,,3", "line 9, entry 3 is empty"),
        ("a,1,2", "line 9 does not fit the 4 columns"),
        ("1,2,1,2,3", "line 9 does not fit the 4 columns"),
        ("a,1,inf,3", "NaN or an infinite value"),
    ],
)
def test_a_faulty_row_is_named(tmp_path, row, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, table("label,dx,dy,dz", "txyz") + row)


@pytest.mark.grids((1, 1), (3, 1))
@pytest.mark.parametrize(("header", "keys"), [("energy,dx,dy,dz", "exyz"), ("dx,dy,dz,transition", "xyzn")])
def test_the_commands_use_three_directions_and_say_so(grid, tmp_path, header, keys):
    source = saved(grid, tmp_path / "h.npz", A=np.diag(ENERGIES), B=np.zeros((7, 7)))
    dipoles = tmp_path / "d.csv"
    on_root(grid, dipoles.write_text, table(header, keys))
    result = tmp_path / "o.h5"
    curve = "--out", tmp_path / "s.csv", "--broadening", 0.1, "--overwrite"
    for command in (
        ("bse", source, "--dipoles", dipoles, "--out", result),
        ("spectrum", source, "--dipoles", dipoles, *curve),
        ("spectrum", result, "--dipoles", dipoles, *curve),
        ("spectrum", result, *curve),
    ):
        assert "dipoles 3 directions" in " ".join(succeed(grid, *command).split())
    strengths = 2 / 3 * ENERGIES * (REAL**2).sum(axis=0)
    np.testing.assert_allclose(datasets(result)["oscillator_strengths"], strengths)

    on_root(grid, dipoles.write_text, table("", "exyz"))
    status, out, err = call(grid, "bse", source, "--dipoles", dipoles)
    assert (status, "4 directions" in out, err.count("gives 4 directions")) == (0, True, 1)
