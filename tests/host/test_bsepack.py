"""A program that was written for BSEPACK, linked to libdistpolar_bsepack.so."""

from dataclasses import replace

import numpy as np
import pytest

from tests.host.hosts import NO_LLD, TOO_FEW_ROWS, UNTOUCHED, Case
from tests.host.problems import assert_excitations, blocks, with_nan_above

N = 21
FULL, TAMM_DANCOFF, SVD = 0, 4096, 9
LAYOUTS = {
    1: {},
    4: {"shape": (2, 2), "order": "C", "first": (1, 1), "padding": 2},
    6: {"shape": (2, 3), "block": 8},
}


def call(letter, a, b, solver=FULL, n=N, start=1, shortfall=0, **layout):
    """`start` is IA and JA. The workspace of the first process row falls short by so many entries."""
    options = f"{solver} {n} {start} {start} {shortfall}"
    return Case("bse", letter, with_nan_above(a), with_nan_above(b), options=options, **layout)


@pytest.mark.slow(keep=["mpich-4"])
@pytest.mark.parametrize("ranks", LAYOUTS)
@pytest.mark.parametrize("mpi", ["mpich", "openmpi"])
def test_it_gets_lapacks_pairs_from_the_lower_triangles(host_in, mpi, ranks, tmp_path):
    cases, problems = [], []
    for letter in "dz":
        a, b = blocks(N, letter)
        indefinite = a - 1.2 * np.eye(N)
        cases += [
            call(letter, a, b, **LAYOUTS[ranks]),
            call(letter, a, b, FULL + SVD, n=N - 6, start=6, **LAYOUTS[ranks]),
            call(letter, indefinite, b * np.nan, TAMM_DANCOFF, **LAYOUTS[ranks]),
        ]
        problems += [(a, b), (a[5:-1, 5:-1], b[5:-1, 5:-1]), (indefinite, None)]
    results = host_in("bsepack", mpi).run(cases, ranks, tmp_path)
    for case, (a, b), result in zip(cases, problems, results, strict=True):
        n = len(a)
        height = n if b is None else 2 * n
        x = result.first[:n, :n]
        y = np.zeros_like(x) if b is None else result.first[n:height, :n]
        for returned in result.returns:
            assert returned.status == 0
            assert_excitations(a, b, returned.energies[:n], x, y, case.letter)
        assert (result.first[height:] == UNTOUCHED).all()
        assert (result.first[:, n:] == UNTOUCHED).all()


@pytest.mark.slow(keep=["d"])
@pytest.mark.parametrize("letter", ["d", "z"])
def test_every_process_gets_the_info_of_bsepack(host_in, letter, tmp_path):
    a, b = blocks(N, letter)
    layout = LAYOUTS[4]
    not_finite = a.copy()
    not_finite[7, 3] = np.inf
    cases_and_infos = [
        (call(letter, a, b + 2 * np.eye(N), **layout), -2),
        (call(letter, np.eye(N), np.diag([1.0, *[0] * (N - 1)]), **layout), -2),
        (call(letter, not_finite, b, **layout), -3),
        (call(letter, a, b, solver=2 * TAMM_DANCOFF, **layout), -1),
        (call(letter, a, b, n=-1, **layout), -1),
        (call(letter, a, b, n=0, **layout), 0),
        (call(letter, a, b, start=0, **layout), -4),
        (call(letter, a, b, shortfall=1, **layout), -17),
        (call(letter, a, b, fault=NO_LLD, **layout), -609),
        (call(letter, a, b, fault=TOO_FEW_ROWS, **layout), -2),
    ]
    cases, infos = zip(*cases_and_infos, strict=True)
    left_out = replace(call(letter, a, b), shape=(3, 1))
    *results, with_left_out = host_in("bsepack", "mpich").run([*cases, left_out], 4, tmp_path)
    assert [{returned.status for returned in result.returns} for result in results] == [{i} for i in infos]
    assert [returned.status for returned in with_left_out.returns] == [0, 0, 0, -602]


def test_the_environment_gives_options_and_asks_for_messages(host_in, tmp_path):
    a, b = blocks(N, "d")
    cases = [call("d", a, b, shape=(1, 2)), call("d", a, b + 2 * np.eye(N), shape=(1, 2))]
    job, _ = host_in("bsepack", "mpich").launch(cases, 2, tmp_path, DISTPOLAR_OPTIONS="verbose solver=sign")
    assert job.stdout.startswith(f"distpolar: bse of {N} x {N} on 2 ranks, by sign")
    assert job.stderr.startswith("distpolar: the reference state is unstable")
    assert job.stderr.count("\n") == 1
