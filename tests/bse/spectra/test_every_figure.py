"""Every column and printed figure of a spectrum is within its reported error, also beside a soft mode."""

import re
import shutil
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from distpolar import DistMatrix, bse
from tests.bse.spectra.hard_cases import FACTOR, KINDS, VOLUME, Reference, modes, rounded
from tests.cli.helpers import call, on_root, saved, strict_json, succeed
from tests.support.matrices import DTYPES, gaussian, unitary

HEIGHT = 20.0
FIELD = np.array([3.0, -4, 12]) / 13
POINTS = 21
# The tables have 12 digits, and the peak of ε − 1 may be a hundredth of ε.
TABLE_ROUNDING = 1e-9


class Case(NamedTuple):
    """`curves` is "gaussian" or "lorentzian" for the absorption alone, or else the convention of ε."""

    dtype: str = "complex64"
    kind: str = "soft"
    softness: float = 1e-5
    n: int = 12
    core_levels: bool = False
    coupling: float = 0.2
    curves: str = "both terms"
    columns: str = "tensor,sheet"
    tamm_dancoff: bool = False
    window: tuple = (0.2, 1.0)
    width: float = 0.05
    tolerance: float = 1e-3
    seed: int = 0

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)

        def one_of(*choices):
            return choices[rng.integers(len(choices))]

        dtype = one_of(*DTYPES)
        kind = one_of(*KINDS)
        core_levels = one_of(False, False, True)
        # A soft mode stays clear of the rounding errors of the entries, which would make it a zero mode.
        least_softness = 300 * np.finfo(dtype).eps * (200 if core_levels else 1)
        curves = one_of(
            "gaussian", "lorentzian", "both terms", "both terms", "resonant", "field", "field of A"
        )
        if curves.startswith("field") and kind in ("zero", "Jordan"):
            curves = "both terms"
        low = one_of(0, 0, rng.uniform(0, 1.3))
        return cls(
            dtype=dtype,
            kind=kind,
            softness=float(least_softness ** rng.uniform(0.4, 1)),
            n=one_of(4, 12, 40),
            core_levels=core_levels,
            coupling=0 if curves == "field of A" else one_of(0, 0.1, 0.5),
            curves=curves,
            columns=one_of("sheet", "loss", "tensor", "tensor,loss,sheet"),
            tamm_dancoff=curves != "field" and one_of(False, True),
            window=(low, low + one_of(0.005, 0.1, 1)),
            width=one_of(0.002, 0.01, 0.05, 0.3),
            tolerance=one_of(0.1, 1e-3, 1e-3, 1e-5),
            seed=seed,
        )

    @property
    def has_epsilon(self):
        return self.curves not in ("gaussian", "lorentzian")

    @property
    def line_shape(self):
        return "gaussian" if self.curves == "gaussian" else "lorentzian"

    @property
    def at(self):
        return np.linspace(*self.window, POINTS)

    def blocks(self):
        a, b, dipoles = modes(
            self.n, self.dtype, self.kind, self.softness, self.core_levels, self.coupling, self.seed
        )
        along = np.sqrt(FACTOR) * FIELD @ dipoles
        if self.curves.startswith("field"):
            a = a + np.outer(along, along.conj())
        if self.curves == "field":
            b = b + np.outer(along, along)
        if self.curves == "field of A":
            b = np.zeros_like(b)
        return *rounded(a, b, self.dtype), dipoles

    def reference(self, *, tamm_dancoff=False):
        a, b, dipoles = self.blocks()
        reference = Reference.of(a, 0 * b if tamm_dancoff else b, dipoles)
        if self.kind == "zero" or (self.kind == "Jordan" and not tamm_dancoff):
            return reference.without_zero_mode()
        return reference

    def chi(self, reference, z):
        """ε − 1 in this convention."""
        if self.curves == "resonant":
            return reference.resonant_terms(z)
        if self.curves == "field of A":
            reference = reference.of_a_alone()
        if self.curves.startswith("field"):
            reference = reference.without_exchange(FIELD)
        return reference.by_solves(z)

    def static(self):
        return 1 + self.chi(self.reference(), np.zeros(1))[0].diagonal().real

    def epsilon_flags(self, folder):
        flags = ["--dielectric", folder / "eps.csv", "--volume", VOLUME, "--height", HEIGHT]
        if self.curves in ("resonant", "field of A"):
            flags += ["--resonant-only"]
        if self.curves.startswith("field"):
            flags += ["--field", "3,-4,12"]
        return [*flags, "--columns", self.columns]

    def input(self, grid, folder):
        a, b, dipoles = self.blocks()
        if self.curves == "field of A":
            return [
                saved(grid, folder / "in.npz", A=a, dipole=dipoles),
                "--tamm-dancoff",
                "--unit",
                "hartree",
            ]
        flags = ["--tamm-dancoff"] if self.tamm_dancoff else []
        return [saved(grid, folder / "in.npz", A=a, B=b, dipole=dipoles), *flags, "--unit", "hartree"]


def absorption_error(case, reference, absorption):
    exact = reference.absorption(case.at, case.width, case.line_shape)
    least_peak = reference.absorption(case.at, case.width, "lorentzian").max() / 100
    return abs(absorption - exact).max() / max(exact.max(), least_peak)


def epsilon_errors(case, reference, table, suffix):
    """The error of each column of H, or of A alone with a `suffix`, relative to its peak."""
    chi = case.chi(reference, case.at + 1j * case.width)
    diagonal = chi.diagonal(axis1=1, axis2=2)
    peak = abs(diagonal).max()
    loss = -(1 / (1 + diagonal)).imag
    errors = {}
    for (i, j), _ in np.ndenumerate(chi[0]):
        entry = "xyz"[i] + "xyz"[j] + suffix
        if f"re_{entry}" in table:
            values = table[f"re_{entry}"] + 1j * table[f"im_{entry}"]
            errors[entry] = abs(values - (i == j) - chi[:, i, j]).max() / peak
        if f"re_alpha_{entry}" in table:
            values = table[f"re_alpha_{entry}"] + 1j * table[f"im_alpha_{entry}"]
            errors[f"alpha_{entry}"] = abs(4 * np.pi / HEIGHT * values - chi[:, i, j]).max() / peak
        if f"loss_{entry}" in table:
            errors[f"loss_{entry}"] = abs(table[f"loss_{entry}"] - loss[:, i]).max() / abs(loss).max()
    return errors


def columns_of(path):
    table = np.genfromtxt(path, delimiter=",", names=True)
    return {name: table[name] for name in table.dtype.names if not name.startswith("energy")}


def table_errors(case, folder):
    """The true error of every column that `spectrum` has written."""
    errors = {}
    for name, values in columns_of(folder / "out.csv").items():
        errors[name] = absorption_error(case, case.reference(tamm_dancoff=name != "absorption"), values)
    if case.has_epsilon:
        table = columns_of(folder / "eps.csv")
        errors |= epsilon_errors(case, case.reference(), table, "")
        if "re_xx_tamm_dancoff" in table:
            errors |= epsilon_errors(case, case.reference(tamm_dancoff=True), table, "_tamm_dancoff")
        assert {re.sub("^(re|im)_", "", name) for name in table} <= errors.keys()
    return errors


def printed_static_errors(summary, exact):
    """The errors of the printed static ε, as fractions of what its last digits, or a bound, allow."""
    (text,) = re.findall(r"static ε +(.*)", summary)
    if text == "not converged":
        return np.zeros(3)
    figures = re.findall(r"[xyz]{2} ([^ ,]+)(?: ± ([^ ,]+))?", text)
    assert len(figures) == 3, text
    values = np.array([float(value) for value, _ in figures])
    if text.startswith("at least"):
        return values / exact
    units = [float(error or 10.0 ** Decimal(value).as_tuple().exponent) for value, error in figures]
    return abs(values - exact) / units


def static_error(static, exact):
    return 0 if static is None else (abs(static - exact) / np.minimum(exact, exact.max() - 1)).max()


def ratios_of_the_command(grid, folder, case):
    """The true error of each figure of `spectrum`, over the one that is claimed."""
    low, high = case.window
    flags = ["--window", f"{low},{high}", "--points", POINTS, "--broadening", case.width]
    flags += ["--line-shape", case.line_shape, "--tolerance", case.tolerance]
    flags += ["--out", folder / "out.csv", "--report", folder / "report.json", "--overwrite"]
    if case.has_epsilon:
        flags += case.epsilon_flags(folder)
    outcome = call(grid, "spectrum", *case.input(grid, folder), *flags)
    assert outcome.status == 0, outcome.err
    report = strict_json(folder / "report.json")
    assert report["error"] <= case.tolerance
    errors = table_errors(case, folder)
    ratios = {name: error / (report["error"] + TABLE_ROUNDING) for name, error in errors.items()}
    if case.has_epsilon:
        exact = case.static()
        ratios["printed static"] = printed_static_errors(outcome.out, exact).max()
        ratios["reported static"] = static_error(report["static_epsilon"], exact) / case.tolerance
    return ratios


def ratios_in_python(grid, case):
    """The true error of each result of `bse.absorption` or `bse.dielectric`, over the one that is claimed."""
    a, b, dipoles = case.blocks()
    a = DistMatrix.from_numpy(a, grid, 5)
    b = None if case.curves == "field of A" else DistMatrix.from_numpy(b, grid, 5)
    options = {"at": case.at, "tolerance": case.tolerance}
    if not case.has_epsilon:
        curve = bse.absorption(a, b, dipoles, case.width, line_shape=case.line_shape, **options)
        return {"absorption": absorption_error(case, case.reference(), curve.absorption) / curve.error}
    options["resonant_only"] = case.curves in ("resonant", "field of A")
    options["field"] = FIELD if case.curves.startswith("field") else None
    tensor = "tensor" in case.columns
    function = bse.dielectric(a, b, dipoles, case.width, volume=VOLUME, tensor=tensor, **options)
    chi = case.chi(case.reference(), case.at + 1j * case.width)
    diagonal = chi.diagonal(axis1=1, axis2=2)
    exact = np.eye(3) + chi if tensor else 1 + diagonal
    return {
        "epsilon": abs(function.epsilon - exact).max() / abs(diagonal).max() / function.error,
        "static": static_error(function.static_epsilon, case.static()) / case.tolerance,
    }


def assert_within_claims(ratios):
    assert all(ratio <= 1 for ratio in ratios.values()), ratios


@pytest.mark.grids((1, 1), (3, 1))
@pytest.mark.parametrize(
    ("dtype", "softest"), [("complex64", 1e-5), ("complex128", 1e-5), ("complex128", 1e-12)]
)
def test_the_tensor_beside_a_soft_mode(grid, tmp_path, dtype, softest):
    q = unitary(4, "complex128")
    levels = np.array([softest, 0.53, 0.77, 1])
    a, b = rounded(q * levels @ q.conj().T, 0.1 * q * levels @ q.T, dtype)
    dipoles = gaussian((3, 4), "complex128", 1)
    source = saved(grid, tmp_path / "in.npz", A=a, B=b, dipole=dipoles)
    case = Case(columns="tensor")
    flags = ["--broadening", 0.05, "--window", "0.2,1", "--points", POINTS, "--unit", "hartree"]
    flags += ["--report", tmp_path / "report.json", *case.epsilon_flags(tmp_path)]
    summary = succeed(grid, "spectrum", source, *flags)

    reference = Reference.of(a, b, dipoles)
    errors = epsilon_errors(case, reference, columns_of(tmp_path / "eps.csv"), "")
    reported = strict_json(tmp_path / "report.json")["error"]
    assert len(errors) == 9
    assert all(error - TABLE_ROUNDING <= reported <= 1e-3 for error in errors.values()), (errors, reported)
    static = 1 + reference.by_solves(np.zeros(1))[0].diagonal().real
    assert (printed_static_errors(summary, static) <= 1).all(), summary


@pytest.mark.grids((1, 1), (3, 1))
@pytest.mark.filterwarnings("ignore:ΣH has")
@pytest.mark.slow(keep=["1x1"])
@pytest.mark.parametrize("seed", range(1, 21))
def test_drawn_cases(grid, tmp_path, seed):
    case = Case.drawn(seed)
    assert_within_claims(ratios_of_the_command(grid, tmp_path, case))
    assert_within_claims(ratios_in_python(grid, case))


BESIDE_SOFT_MODES = {
    "long Lanczos vectors": Case.drawn(54),
    "a line far below the width": Case.drawn(22),
    "the strength of a soft mode": Case.drawn(71),
    "a tensor with inverses": Case.drawn(45),
    "a static ε with a field": Case.drawn(18),
    "inverses that a soft mode spoils": Case.drawn(0),
}


@pytest.mark.grids((1, 1), (3, 1))
@pytest.mark.slow(keep=["1x1"])
@pytest.mark.parametrize("name", BESIDE_SOFT_MODES)
def test_what_else_a_soft_mode_does(grid, tmp_path, name):
    case = BESIDE_SOFT_MODES[name]
    assert_within_claims(ratios_of_the_command(grid, tmp_path, case))
    assert_within_claims(ratios_in_python(grid, case))


def ratios_from_excitations(grid, folder, case, *flags):
    """The errors of the static ε that `bse` prints, and `spectrum` from its result, over the claimed ones."""
    result = folder / "result.h5"
    epsilon_flags = *case.epsilon_flags(folder), "--overwrite"
    ratios = {}
    for command in (["bse", *case.input(grid, folder), "--out", result, *flags], ["spectrum", result]):
        outcome = call(grid, *command, *epsilon_flags)
        assert outcome.status == 0, outcome.err
        ratios[command[0]] = printed_static_errors(outcome.out, case.static()).max()
    return ratios


@pytest.mark.grids((1, 1), (3, 1))
@pytest.mark.slow(keep=["1x1"])
@pytest.mark.parametrize("flags", ["", "--verify none", "--count 3"])
@pytest.mark.parametrize(("dtype", "softness"), [("complex64", 1e-3), ("complex128", 3e-13)])
def test_the_static_epsilon_of_excitations_has_no_wrong_digit(grid, tmp_path, dtype, softness, flags):
    case = Case(dtype=dtype, softness=softness, columns="sheet")
    assert_within_claims(ratios_from_excitations(grid, tmp_path, case, *flags.split()))


@pytest.mark.grids((1, 1), (3, 1))
def test_the_steps_of_an_earlier_release_resume_for_the_tensor(grid, tmp_path):
    stages = Path(__file__).parents[2] / "cli/version1/stages"
    on_root(grid, shutil.copytree, stages / "lanczos-tensor", tmp_path / "c")
    case = Case(columns="tensor", width=0.02, window=(0, 3))
    flags = ["--broadening", case.width, "--window", "0,3", "--points", POINTS, "--unit", "hartree"]
    flags += ["--report", tmp_path / "report.json", "--checkpoint", tmp_path / "c"]
    summary = succeed(grid, "spectrum", stages / "blocks.npz", *flags, *case.epsilon_flags(tmp_path))
    assert "resuming after Lanczos step 32" in summary

    data = np.load(stages / "blocks.npz")
    reference = Reference.of(data["A"], data["B"], data["dipole"])
    errors = epsilon_errors(case, reference, columns_of(tmp_path / "eps.csv"), "")
    reported = strict_json(tmp_path / "report.json")["error"]
    assert len(errors) == 9
    assert all(error - TABLE_ROUNDING <= reported <= 1e-3 for error in errors.values()), (errors, reported)
