"""Programs in C and Fortran call the library under Debian's MPICH and Open MPI."""

from dataclasses import replace
from itertools import cycle

import numpy as np
import pytest
import scipy.linalg

from tests.host.hosts import NO_CONTEXT, NO_LLD, TOO_FEW_ROWS, UNTOUCHED, Case
from tests.host.problems import (
    assert_excitations,
    blocks,
    general,
    hamiltonian,
    lapacks_sign,
    tolerance,
    with_nan_above,
)

# Among them are column-major grids, grids that leave ranks out, subcommunicators, and ranks that own nothing.
LAYOUTS = {
    1: [{}, {"padding": 3, "block": 64}],
    4: [
        {"shape": (2, 2), "order": "C", "first": (1, 0), "padding": 3},
        {"shape": (3, 1), "first": (2, 0), "block": 16},
        {"shape": (1, 2), "first": (0, 1), "first_rank": 1, "block": 5},
        {"shape": (2, 2), "block": 32},
        {"shape": (1, 4), "block": 1, "padding": 1},
    ],
    6: [
        {"shape": (2, 3), "order": "C", "first": (1, 2), "padding": 2},
        {"shape": (2, 2), "order": "C", "first": (1, 1), "first_rank": 1, "block": 7},
        {"shape": (5, 1), "first": (3, 0), "block": 8, "padding": 9},
        {"shape": (3, 2), "block": 3},
        {"shape": (1, 1), "first_rank": 5},
    ],
}
N = 22


def valid_cases(letter):
    a, b = blocks(N, letter)
    h = hamiltonian(a, b)
    h = h if letter in "cz" else h.real
    signs = np.tile(np.repeat([1, -1], N), 2)
    return [
        Case("bse", letter, a, b),
        Case(
            "bse",
            letter,
            with_nan_above(a),
            with_nan_above(b),
            count=3,
            options="Triangle = lower, solver=lobpcg",
        ),
        Case("bse", letter, a, count=5),
        Case("sign", letter, h, signs),
        Case("sign", letter, h + np.triu(h, 5) / 4),
        Case("polar", letter, h, signs, options="method=ldliqr2 verify=full"),
        Case("polar", letter, general(N + 9, N, letter)),
    ]


def assert_solved(case, result):
    first_return = result.returns[0]
    for returned in result.returns:
        assert (returned.status, returned.message) == (0, "")
        assert returned.residual == first_return.residual
        assert (returned.energies == first_return.energies).all()
    limit = tolerance(case.letter)
    assert 0 <= first_return.residual < limit
    if case.routine == "bse":
        a = np.tril(case.a) + np.tril(case.a, -1).conj().T
        b = None if case.second is None else np.tril(case.second) + np.tril(case.second, -1).T
        assert_excitations(a, b, first_return.energies, result.first, result.second, case.letter)
        assert (first_return.complete_below > 0) == bool(case.count)
        return
    is_standard_polar = case.routine == "polar" and case.second is None
    w = scipy.linalg.polar(case.a.astype(complex))[0] if is_standard_polar else lapacks_sign(case.a)
    assert abs(result.first - w).max() < 10 * limit
    if case.routine == "polar":
        assert abs(result.first @ result.second - case.a).max() < limit * abs(case.a).max()


def refused_cases(ranks):
    """Calls that fail, each with its status and some words of its message."""
    a, b = blocks(N, "d")
    good = Case("bse", "d", a, b, **LAYOUTS[ranks][0])
    not_hermitian = a.copy()
    not_hermitian[N - 1, 0] += 1
    rotation = np.kron(np.eye(3), [[0.0, 1], [-1, 0]])
    return [
        (replace(good, second=b + 2 * np.eye(N)), 3, "unstable"),
        (replace(good, a=not_hermitian), 2, "not Hermitian"),
        (replace(good, a=with_nan_above(a)), 2, "block A"),
        (replace(good, count=N + 1), 2, "count"),
        (replace(good, options="solver=magic"), 2, "the solver must be one of"),
        (replace(good, options="colour=red"), 2, "no option 'colour'"),
        (replace(good, fault=NO_LLD), 2, "LLD = 0"),
        (replace(good, fault=TOO_FEW_ROWS), 2, f"M = {N - 1}"),
        (replace(good, fault=NO_CONTEXT), 2, "BLACS grid"),
        (replace(good, routine="sign", a=rotation, second=None), 3, "no sign function exists"),
        (replace(good, routine="sign", second=np.full(2 * N, 2)), 2, "only 1 and -1"),
    ]


@pytest.mark.slow(keep=["fortran-openmpi-4", "c-mpich-1"])
@pytest.mark.parametrize("ranks", LAYOUTS)
@pytest.mark.parametrize("mpi", ["mpich", "openmpi"])
@pytest.mark.parametrize("language", ["c", "fortran"])
def test_a_host_goes_on_after_failures_and_agrees_with_lapack(host_in, language, mpi, ranks, tmp_path):
    refused = refused_cases(ranks)
    layouts = cycle(LAYOUTS[ranks])
    valid = [replace(case, **next(layouts)) for letter in "sdcz" for case in valid_cases(letter)]
    cases = [*(case for case, _, _ in refused), *valid]
    # Another Python's settings must not reach ours.
    results = host_in(language, mpi).run(cases, ranks, tmp_path, PYTHONHOME="/nowhere", PYTHONPATH="/nowhere")

    for (_, status, words), result in zip(refused, results, strict=False):
        assert {returned.status for returned in result.returns} == {status}
        (message,) = {returned.message for returned in result.returns}
        assert words in message
        assert {returned.not_definite for returned in result.returns} == {words == "unstable"}
        assert (result.first == UNTOUCHED).all()
        assert not result.returns[0].energies.any()
    for case, result in zip(valid, results[len(refused) :], strict=True):
        assert_solved(case, result)


@pytest.mark.slow
@pytest.mark.parametrize(("language", "mpi"), [("c", "mpich"), ("fortran", "openmpi")])
def test_memory_does_not_grow_over_repeated_calls(host_in, language, mpi, tmp_path):
    a, b = blocks(150, "z")
    solved = Case("bse", "z", a, b, shape=(1, 2), block=16)
    # MPICH has room for about 2000 communicators, of which each call would leak five.
    tiny = Case("bse", "z", a[:2, :2], shape=(2, 1), block=1)
    cases = [solved, replace(solved, second=20 * b), *[tiny] * 10] * 40
    results = host_in(language, mpi).run(cases, 2, tmp_path)
    assert [result.returns[0].status for result in results] == [0, 3, *[0] * 10] * 40
    resident = [result.returns[0].resident_kilobytes for result in results[::12]]
    # One copy of a rank's blocks has 360 kB, so leaking it in each round would add 10 MB.
    assert min(resident[-5:]) - max(resident[5:10]) < 2000


@pytest.mark.slow
@pytest.mark.parametrize("mpi", ["mpich", "openmpi"])
def test_the_hosts_scalapack_serves_as_our_eigensolver(host_in, mpi, tmp_path):
    a, b = blocks(40, "z")
    case = Case("bse", "z", a, b, options="eigensolver=scalapack", shape=(2, 1), order="C", first_rank=1)
    cases = [case, case]
    if mpi == "openmpi":
        # Debian builds ELPA for Open MPI alone.
        cases.append(replace(case, options="eigensolver=elpa"))
    for result in host_in("fortran", mpi).run(cases, 4, tmp_path):
        assert_solved(case, result)


def test_warnings_are_returned_and_only_verbose_prints(host_in, tmp_path):
    zero_mode = Case("bse", "d", np.diag([1.0, 2, 3]), np.diag([1.0, 0, 0]), shape=(1, 2), block=1)
    by_option = replace(zero_mode, options="verbose grid=1x2 order=column", fault=NO_CONTEXT)
    job, results = host_in("c", "mpich").launch([zero_mode, by_option], 2, tmp_path)
    assert job.stderr == ""
    assert job.stdout.startswith("distpolar: bse of 3 x 3 on 2 ranks, by ")
    assert job.stdout.count("\n") == 1
    for returned in [*results[0].returns, *results[1].returns]:
        assert returned.status == 0
        assert "zero" in returned.message
        assert returned.energies == pytest.approx([0, 2, 3])


@pytest.mark.parametrize(("hosts", "ours"), [("mpich", "openmpi"), ("openmpi", "mpich")])
def test_mpi4py_for_another_mpi_gets_a_message(host_in, hosts, ours, tmp_path):
    case = Case("bse", "d", np.eye(3), shape=(1, 2))
    # With this variable, the wheel of mpi4py acts like a build for one MPI.
    for result in host_in("c", hosts).run([case, case], 2, tmp_path, MPI4PY_MPIABI=ours):
        for returned in result.returns:
            assert returned.status == 1
            assert "the host's MPI library is" in returned.message
            assert "Build mpi4py for it" in returned.message
