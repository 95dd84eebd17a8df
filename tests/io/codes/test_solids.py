"""The files of Yambo, GPAW, ABINIT and BerkeleyGW, in the variants of which there is no real sample."""

import json
import struct
import warnings

import h5py
import numpy as np
import pytest

from distpolar import InputError, InputWarning, bse
from tests.io import savers
from tests.io.helpers import on_root, small_tiles
from tests.support.matrices import gaussian, hermitian

N, FILL = 6, 9.96921e36
KERNEL, ENERGIES = hermitian(N, "complex128"), np.linspace(20, 21, N)
A, B = KERNEL + np.diag(ENERGIES), gaussian((N, N), "complex128", 1) + gaussian((N, N), "complex128", 1).T
# Two bands above one, at Γ and at ±k, where −k comes from time reversal.
TABLE = np.array([[k, 1, c, 1, 1] for k in (1, 2, 3) for c in (2, 3)])
BANDS, POSITIONS = np.array([[[0, 20, 21], [1, 23, 25]]]), gaussian((1, 2, 1, 2, 3), "complex128")


def write(path, **datasets):
    path.parent.mkdir(exist_ok=True)
    with h5py.File(path, "a") as file:
        for name, data in datasets.items():
            file.pop(name, None)
            if data is not None:
                file.create_dataset(
                    name, data=data, chunks=(4, 4, 2) if np.shape(data) == (N, N, 2) else None
                )


def yambo(folder, linear=False):
    job, lower = folder / "job", np.tri(N, dtype=bool)
    for name, block in (("BSE_RESONANT", KERNEL + 1e-3j * np.eye(N)), ("BSE_COUPLING", B)):
        line, square = savers.paired(block.T[lower]), savers.paired(np.where(lower, block.T, FILL))
        parts = (
            {f"{name}_LINEARIZED1": line[:13], f"{name}_LINEARIZED2": line[13:]} if linear else {name: square}
        )
        write(
            job / "ndb.BS_PAR_Q1",
            **parts,
            BS_EH_ENERGIES=np.tile(ENERGIES, 2),
            BS_TABLE=np.tile(TABLE, (2, 1)),
        )
    write(folder / "SAVE/ndb.dipoles", DIP_iR=savers.paired(POSITIONS), PARS=[1, 3, 1, 2], SERIAL_NUMBER=[7])
    lattice = {
        "LATTICE_PARAMETER": [2, 3, 4],
        "LATTICE_VECTORS": np.diag([2, 3, 4]),
        "K-POINTS": [[0, 1 / 3], [0, 0], [0, 0]],
    }
    sizes = [7, *[0] * 8, 1, 2, 1, 1]
    write(
        folder / "SAVE/ns.db1",
        **lattice,
        DIMENSIONS=sizes,
        SYMMETRY=[np.eye(3), -np.eye(3)],
        EIGENVALUES=BANDS,
    )


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize("linear", [False, True])
def test_yambos_layouts_and_time_reversal(grid, tmp_path, linear):
    on_root(grid, yambo, tmp_path, linear)
    with small_tiles(7):
        h = bse.load(tmp_path / "job", grid=grid)
    np.testing.assert_allclose([h.a.to_numpy(), h.b.to_numpy()], [A, B], rtol=1e-15)
    assert (h.unit, h.volume, h.kpoints) == ("hartree", pytest.approx(24), 3)
    at_gamma, at_k = POSITIONS[0, :, 0]
    positions = np.vstack([at_gamma, at_k, -at_k.conj()]).T
    np.testing.assert_allclose(h.dipoles, 2**0.5 * np.exp(0.75j * np.pi) * positions.conj())


def test_yambo_before_5_3(tmp_path):
    yambo(tmp_path)
    kernel = tmp_path / "job/ndb.BS_PAR_Q1"
    write(kernel, BS_EH_ENERGIES=None, BS_TABLE=None, BSE_COUPLING=None)
    with pytest.raises(InputError, match=r"lacks the transition energies.*ndb\.BS_diago_Q1"):
        bse.load(kernel, scissor=0.5)
    np.savetxt(tmp_path / "energies", ENERGIES)
    h = bse.load(kernel, transition_energies=tmp_path / "energies")
    np.testing.assert_allclose(h.a, A)
    assert h.b is h.dipoles is None
    write(tmp_path / "job/ndb.BS_diago_Q1", BS_TABLE=TABLE.T.astype("f4"))
    with pytest.raises(InputError, match="by scissor="):
        bse.load(kernel)
    np.testing.assert_allclose(
        bse.load(kernel, scissor=0.5).a, KERNEL + np.diag([20.5, 21.5, *2 * [22.5, 24.5]])
    )


@pytest.mark.parametrize(
    ("file", "datasets", "message"),
    [
        ("ndb.BS_PAR_Q1", {"BSE_COUPLING": np.full((N, N, 2), FILL)}, "unfinished"),
        ("ndb.BS_head_Q1", {"BSE_KERNEL_COMPLETE": [0]}, "unfinished"),
        ("ndb.BS_head_Q1", {"PERT_SOC": [1]}, "spin-orbit coupling as a perturbation"),
        ("ndb.BS_head_Q1", {"Dimension": [N + 1]}, "of two runs"),
        ("ndb.BS_head_Q1", {"COUPLING": [0]}, "of two runs"),
        ("ndb.BS_PAR_Q1", {"BSE_ANTI-RESONANT": np.zeros((N + 1, N + 1, 2))}, "not the whole of B"),
    ],
)
def test_yambo_files_that_are_refused(tmp_path, file, datasets, message):
    yambo(tmp_path)
    write(tmp_path / "job" / file, **datasets)
    with pytest.raises(InputError, match=message):
        bse.load(tmp_path / "job")


def test_yambos_dipoles_must_be_of_the_same_calculation(tmp_path):
    yambo(tmp_path)
    write(tmp_path / "SAVE/ndb.dipoles", SERIAL_NUMBER=[8])
    assert bse.load(tmp_path / "job").dipoles is None
    with pytest.raises(InputError, match="another calculation"):
        bse.load(tmp_path / "job", dipoles=tmp_path / "SAVE/ndb.dipoles")


def words(text):
    return np.frombuffer(text.ljust(100).encode(), "S1")[None]


@pytest.mark.parametrize(
    ("header", "height"),
    [
        ({}, 4),
        ({"CUTOFF": words("slab y"), "X_kind": words("default-bar")}, 3),
        ({"CUTOFF": words("cylinder z")}, None),
        ({"CUTOFF": words("box z 18.000")}, 4),
        ({"CUTOFF": words("box y  9.500")}, 3),
        ({"CUTOFF": words("box z ******")}, 4),
        ({"CUTOFF": words("box xy 18.00018.000")}, None),
        ({"CUTOFF": words("cylinder z infinite  9.000")}, None),
        ({"CUTOFF": words("sphere xyz  9.000")}, None),
        ({"CUTOFF": words("ws z  0.700")}, None),
    ],
)
def test_yambos_cut_off_gives_the_height(tmp_path, header, height):
    yambo(tmp_path)
    write(tmp_path / "job/ndb.BS_head_Q1", **header)
    h = bse.load(tmp_path / "job")
    assert (len(h), h.height) == (7, pytest.approx(height))
    np.testing.assert_allclose(h.kpoint_coordinates, [[0, 0, 0], [np.pi / 3, 0, 0], [-np.pi / 3, 0, 0]])
    np.testing.assert_array_equal(h.transitions, TABLE[:, :4] - 1)
    np.testing.assert_array_equal(h.transition_energies, ENERGIES)


@pytest.mark.parametrize(
    "header",
    [
        {"SERIAL_NUMBER": [8]},
        {"HEAD_R_LATT": [2, 4, 2, 4]},
        {"X_kind": words("tilde")},
        {"X_kind": words("full"), "CUTOFF": words("slab z")},
    ],
)
def test_a_header_that_rules_out_epsilon_leaves_the_blocks(tmp_path, header):
    yambo(tmp_path)
    write(tmp_path / "job/ndb.BS_head_Q1", **header)
    with warnings.catch_warnings(action="ignore"):
        h = bse.load(tmp_path / "job")
    assert h.dipoles is None
    np.testing.assert_allclose(h.a, A)


def test_loading_a_kernel_with_lkind_full_warns(tmp_path):
    yambo(tmp_path)
    write(tmp_path / "job/ndb.BS_head_Q1", X_kind=words("FULL"))
    with pytest.warns(InputWarning, match="field="):
        bse.load(tmp_path / "job")


def test_dipoles_of_all_pairs_of_bands_serve_an_insulator_only(tmp_path):
    yambo(tmp_path)
    expected, all_pairs = bse.load(tmp_path / "job").dipoles, gaussian((1, 2, 3, 3, 3), "complex128", 1)
    all_pairs[:, :, :1, 1:] = POSITIONS
    write(tmp_path / "SAVE/ndb.dipoles", DIP_iR=savers.paired(all_pairs), PARS=[1, 3, 3, 1])
    np.testing.assert_array_equal(bse.load(tmp_path / "job").dipoles, expected)
    for electrons, is_insulator in ((2, True), (1, False)):
        write(tmp_path / "SAVE/ns.db1", DIMENSIONS=[7, *[0] * 8, 1, 2, 1, 1, 0, electrons])
        assert (bse.load(tmp_path / "job").dipoles is not None) == is_insulator
    # Band 2 is filled at one k-point, and empty at the others.
    write(tmp_path / "SAVE/ns.db1", DIMENSIONS=[7, *[0] * 8, 1, 2, 1, 1])
    write(tmp_path / "job/ndb.BS_PAR_Q1", BS_TABLE=np.vstack([[1, 2, 3, 1, 1], TABLE[1:]]))
    with pytest.raises(InputError, match="partly filled"):
        bse.load(tmp_path / "job", dipoles=tmp_path / "SAVE/ndb.dipoles")


def ulm(path, **arrays):
    data, contents = b"", {}
    for name, array in arrays.items():
        contents[f"{name}."] = {"ndarray": [array.shape, array.dtype.name, 56 + len(data)]}
        data += array.tobytes()
    text = json.dumps(contents).encode()
    path.write_bytes(
        b"- of Ulm".ljust(24)
        + struct.pack("<4q", 3, 1, 48, 56 + len(data))
        + data
        + struct.pack("<q", len(text))
        + text
    )


def test_gpaw_with_partial_occupations(tmp_path):
    pairs = np.arange(18).reshape(2, 3, 3)
    upper = np.triu(np.ones((3, 3), bool), 1)
    order = np.r_[pairs[:, upper].ravel(), pairs.transpose(0, 2, 1)[:, upper].ravel()]
    occupations, h, rho = np.zeros(18), np.zeros((18, 18), complex), gaussian(18, "complex128")
    occupations[order] = np.r_[1, 0.5, 0.5, 1, 0.9, 0.1] @ np.hstack([np.eye(N), -np.eye(N)])
    roots = np.sqrt(abs(occupations[order]))
    h[np.ix_(order, order)] = roots[:, None] * np.block([[A, B], [-B.conj(), -A.conj()]]) / roots
    ulm(tmp_path / "H", rhoG0_S=rho, df_S=occupations, A_XS=h)
    found = bse.load(tmp_path / "H")
    np.testing.assert_allclose([found.a, found.b], [A, B])
    h[order[-1], order[0]] += 0.1
    ulm(tmp_path / "H", rhoG0_S=rho, df_S=occupations, A_XS=h)
    with pytest.raises(InputError, match="finite momentum"):
        bse.load(tmp_path / "H")


@pytest.mark.parametrize("steps", [1, 2])
def test_abinits_dipoles_along_oblique_directions(tmp_path, steps):
    lattice, dipoles = np.array([[2, 0, 0], [1, 3, 0], [0, 0, 4]]), gaussian((3, N), "complex128")
    savers.abinit(tmp_path / "BSR", A, lattice=lattice)
    records = [np.int32(1), (np.array([N, 0, 1, 3], "i4"), np.array([0.01]))]
    for q, cartesian in zip(np.eye(3), np.linalg.inv(lattice).T, strict=True):
        o = cartesian / np.linalg.norm(cartesian) @ dipoles / (1j * 2**0.5)
        factor = -4 * np.pi * 2 / (24 * 8) * np.vdot(o, o)
        records += [q, np.int32(steps), *[np.zeros(3)] * steps, o / np.linalg.norm(o), o, factor]
    savers.fortran_records(tmp_path / "HAYDR_SAVE", *records)
    if steps > 1:
        with pytest.raises(InputError, match="bs_haydock_niter 1"):
            bse.load(tmp_path / "BSR", dipoles=tmp_path / "HAYDR_SAVE")
        return
    h = bse.load(tmp_path / "BSR", dipoles=tmp_path / "HAYDR_SAVE")
    np.testing.assert_allclose(h.dipoles, dipoles)
    assert (h.b, h.volume, h.kpoints) == (None, pytest.approx(24), 8)


@pytest.mark.parametrize("transposed", [False, True])
def test_berkeleygws_hdf5_file_is_in_fortran_order_and_rydberg(tmp_path, transposed):
    write(tmp_path / "hbse.h5", hbse_a=savers.paired(A.T))
    h = bse.load(tmp_path / "hbse.h5", transposed=transposed)
    assert (h.unit, h.b) == ("rydberg", None)
    np.testing.assert_array_equal(h.a, A)
    write(tmp_path / "hbse.h5", hbse_b=savers.paired(B.T))
    h = bse.load(f"{tmp_path}/hbse.h5:/hbse_a", f"{tmp_path}/hbse.h5:/hbse_b", transposed=transposed)
    np.testing.assert_array_equal([h.a, h.b], [A, B])
