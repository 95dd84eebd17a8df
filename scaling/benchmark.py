"""Time distpolar on RANKS ranks beside its peers on as many threads, on the same matrices in one run.

    python scaling/benchmark.py [--order 4096] [--cases kernels definite blocks polar indefinite eig window]

Every answer is checked. Our times include the estimates and the verification. The solvers run in turn, and
the table gives medians. The peers run on rank 0 while the other ranks sleep, so rank 0 holds whole matrices.
Under Open MPI, pass --mpirun "mpirun --bind-to none", or rank 0 cannot use the other cores.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import jobs
import numpy as np
import peers
import scipy.linalg
from scalapack import Scalapack, ScalapackMissingError
from scipy.linalg import blas, lapack
from threadpoolctl import threadpool_limits

import distpolar
from distpolar import DistMatrix, Grid, gallery
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.definite_inverse import invert_definite
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.linalg.product import gram, multiply
from distpolar.matrix.axis import default_block_size
from distpolar.matrix.elementwise import scale
from distpolar.matrix.paired import Paired
from distpolar.matrix.redistribute import redistributed

LARGEST_ERROR = 1e-7
OURS = "distpolar"


class Contender(NamedTuple):
    """A solver to time. It runs on all ranks if `threads` is 0, and else on rank 0 with that many threads."""

    name: str
    run: Callable[[], Any]
    threads: int = 0
    slow: bool = False


class Case(NamedTuple):
    """`error` measures a result, on every rank that computed it. `flops` is the useful work, if fixed."""

    name: str
    contenders: list[Contender]
    error: Callable[[Any], float]
    flops: float | None = None


def _gathered(result: Any) -> Any:
    return result.to_numpy() if isinstance(result, DistMatrix) else result


def kernels(grid: Grid, n: int) -> Iterator[Case]:
    definite, sigma = gallery.example3(n, 1e2, spacing="geometric", grid=grid)
    x, k = definite.copy(), scale(definite, sigma)
    indefinite = scale(gallery.example1(n, 1e2, grid=grid).a, sigma)
    whole_x, whole_k, whole_indefinite = (m.to_numpy() for m in (x, k, indefinite))
    v, threads = peers.probes(n), grid.size

    def inverted() -> DistMatrix:
        invert_definite(copy := k.copy())
        return copy

    def ldl_error(factors: Any) -> float:
        solved = (
            lapack.dsytrs(*factors, v, lower=True)[0]
            if isinstance(factors, tuple)
            else factors.solve_vectors(v)
        )
        return peers.gap(whole_indefinite @ solved, v)

    def gram_error(c: Any) -> float:
        # The peer computes XᵀX without the signature, since syrk takes none.
        signs = sigma[:, None] if isinstance(c, DistMatrix) else 1
        return peers.gap(peers.symmetric_times(_gathered(c), v), whole_x.T @ (signs * (whole_x @ v)))

    def cholesky_error(factor: Any) -> float:
        lower = np.tril(_gathered(factor))
        return peers.gap(lower @ (lower.T @ v), whole_k @ v)

    with ExitStack() as stack:
        others: dict[str, Callable[[], Any]] = {}
        with suppress(ScalapackMissingError):
            library = stack.enter_context(Scalapack(grid))
            others = {
                "Product": lambda: library.pdgemm(x, k, x.zeros_like()),
                "Cholesky": lambda: library.pdpotrf(k.copy()),
                "Definite inverse": lambda: library.pdpotri(library.pdpotrf(k.copy())),
            }
            jobs.emit(grid.rank, {"scalapack_blas": library.blas()})

        def case(name: str, ours: Any, peer: str, theirs: Any, error: Any, flops: float) -> Case:
            contenders = [Contender(OURS, ours), Contender(peer, theirs, threads)]
            contenders += [Contender("ScaLAPACK", others[name])] if name in others else []
            return Case(name, contenders, error, flops * n**3)

        def product_error(c: Any) -> float:
            return peers.gap(_gathered(c) @ v, whole_x @ (whole_k @ v))

        def inverse_error(inverse: Any) -> float:
            return peers.gap(whole_k @ peers.symmetric_times(_gathered(inverse), v), v)

        yield case(
            "Product",
            lambda: multiply(x, k),
            "gemm",
            lambda: blas.dgemm(1, whole_x, whole_k),
            product_error,
            2,
        )
        yield case(
            "Gram product",
            lambda: gram(x, sigma),
            "syrk",
            lambda: blas.dsyrk(1, whole_x, trans=1, lower=1),
            gram_error,
            1,
        )
        yield case(
            "LDLᵀ",
            lambda: factor_ldl(indefinite.copy()),
            "sytrf",
            lambda: peers.sytrf(whole_indefinite),
            ldl_error,
            1 / 3,
        )
        yield case(
            "Cholesky",
            lambda: cholesky(k.copy()),
            "potrf",
            lambda: lapack.dpotrf(whole_k, lower=True, clean=False)[0],
            cholesky_error,
            1 / 3,
        )
        yield case(
            "Definite inverse",
            inverted,
            "potrf, potri",
            lambda: peers.definite_inverse(whole_k),
            inverse_error,
            1,
        )


def _residual_of(whole: Any, sigma: Any) -> Callable[[Any], float]:
    return lambda w: peers.polar_residual(_gathered(w), whole, sigma)


def definite(grid: Grid, n: int) -> Iterator[Case]:
    for condition in (1e2, 1e12):
        a, sigma = gallery.example3(n, condition, spacing="geometric", grid=grid)
        whole, steps = a.to_numpy(), []

        def ours(a: Any = a, sigma: Any = sigma, steps: list[Any] = steps) -> Any:
            steps.clear()
            return distpolar.sign(a, sigma, progress=steps.append)

        contenders = [
            Contender(OURS, ours),
            Contender("Cholesky, eigh", partial(peers.sign_by_eigh, whole, sigma), grid.size),
            Contender("distpolar, lagrangian", partial(distpolar.sign, a, sigma, "lagrangian"), slow=True),
        ]
        if condition == 1e2:
            contenders.append(Contender("distpolar, one thread", partial(distpolar.sign, whole, sigma), 1))
        name = f"Definite sign, κ = {condition:.0e}"
        yield Case(name, contenders, _residual_of(whole, sigma))
        # Each Newton step is one inverse; estimates and checks count as time but not as useful flops.
        jobs.emit(grid.rank, {"case": name, "flops": len(steps) * n**3})


def blocks(grid: Grid, n: int) -> Iterator[Case]:
    for dtype in ("float64", "complex128"):
        a, b, _ = gallery.excitonic(n // 2, dtype=dtype, grid=grid)
        h = redistributed(Paired(a, b).assembled(), default_block_size(n, grid.shape, dtype))
        sigma = distpolar.signature(n // 2, n // 2)
        contenders = [
            Contender(OURS, partial(distpolar.bse.sign, a, b)),
            Contender("distpolar, given H", partial(distpolar.sign, h, sigma)),
        ]
        yield Case(f"Sign from blocks, {dtype}", contenders, _residual_of(h.to_numpy(), sigma))


def polar(grid: Grid, n: int) -> Iterator[Case]:
    for condition in (1e2, 1e12):
        a, sigma = gallery.general(n, condition, spacing="geometric", grid=grid)
        whole = a.to_numpy()
        contenders = [
            Contender(OURS, lambda a=a: distpolar.polar(a).w),
            Contender("scipy.linalg.polar", lambda whole=whole: scipy.linalg.polar(whole)[0], grid.size),
        ]
        if find_spec("jax") and condition == 1e2:
            contenders.append(Contender("JAX QDWH", partial(peers.jax_polar, whole), grid.size, slow=True))
        yield Case(f"Standard polar, κ = {condition:.0e}", contenders, _residual_of(whole, sigma))


def indefinite(grid: Grid, n: int) -> Iterator[Case]:
    a, sigma = gallery.example1(n // 2, 1e5, grid=grid)
    whole = a.to_numpy()
    contenders = [
        Contender(OURS, partial(distpolar.sign, a, sigma)),
        Contender("scipy.linalg.signm", partial(peers.signm, whole), grid.size, slow=True),
    ]
    yield Case(f"Indefinite sign, order {n // 2}", contenders, _residual_of(whole, sigma))


def eig(grid: Grid, n: int) -> Iterator[Case]:
    for condition in (1e2, 1e10):
        a, sigma = gallery.example3(n, condition, spacing="geometric", grid=grid)
        whole = a.to_numpy()
        contenders = [
            Contender(OURS, partial(distpolar.eig, a, sigma)),
            Contender("Cholesky, eigh", partial(peers.eig_by_eigh, whole, sigma), grid.size),
        ]

        def error(pairs: Any, whole: Any = whole, sigma: Any = sigma) -> float:
            values, vectors = pairs
            return peers.eigenpair_error(whole, sigma, values, _gathered(vectors))

        yield Case(f"All eigenpairs, κ = {condition:.0e}", contenders, error)


def window(grid: Grid, n: int) -> Iterator[Case]:
    order = 5 * n // 8
    count = max(1, order // 64)
    a, b, _ = gallery.excitonic(order, dtype="complex128", grid=grid)
    energies = distpolar.bse.solve(a, b).energies
    between_states = (energies[:-1] + energies[1:]) / 2
    first = order // 2
    ends = (between_states[first - 1], between_states[first + count - 1])

    def error(states: Any) -> float:
        inner = states.energies[(states.numbers > first) & (states.numbers <= first + count)]
        return max(peers.gap(inner, energies[first : first + count]), states.report.residual)

    contenders = [
        Contender(OURS, partial(distpolar.bse.solve, a, b, between=ends, solver="window")),
        Contender("distpolar, all pairs", partial(distpolar.bse.solve, a, b)),
    ]
    yield Case(f"{count} inner states, complex blocks of order {order}", contenders, error)


CASES = {make.__name__: make for make in (kernels, definite, blocks, polar, indefinite, eig, window)}


def _time(grid: Grid, case: Case, contender: Contender) -> dict[str, Any]:
    jobs.sleep_until_all_arrive(grid)
    record = {"case": case.name, "contender": contender.name, "flops": case.flops}
    if not contender.threads or grid.rank == 0:
        with threadpool_limits(contender.threads or 1, "blas"):
            started = time.perf_counter()
            result = contender.run()
            if not contender.threads:
                grid.everyone.barrier()
            record |= {"seconds": time.perf_counter() - started, "error": case.error(result)}
    # Idle BLAS threads spin for a moment before they give up their cores.
    time.sleep(0.2 if contender.threads else 0)
    jobs.sleep_until_all_arrive(grid)
    return record


def work(options: argparse.Namespace) -> None:
    grid = Grid()
    distpolar.sign(*gallery.example3(64, grid=grid))
    for name in options.cases:
        for case in CASES[name](grid, options.order):
            for repeat in range(options.repeats):
                for contender in case.contenders:
                    if repeat < (options.slow_repeats if contender.slow else options.repeats):
                        record = _time(grid, case, contender)
                        jobs.emit(grid.rank, record)
                        if grid.rank == 0:
                            print(
                                f"{case.name}, {contender.name}: {record['seconds']:.3g} s", file=sys.stderr
                            )


def summarized(records: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """One row for each case and contender, with its time as a multiple of ours."""
    flops = {record["case"]: record["flops"] for record in records if record.get("flops")}
    groups: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for record in records:
        if "contender" in record:
            groups.setdefault((record["case"], record["contender"]), []).append(record)
    seconds = {key: statistics.median(run["seconds"] for run in runs) for key, runs in groups.items()}
    return [
        {
            "case": case,
            "contender": contender,
            "seconds": seconds[case, contender],
            "ratio": seconds[case, contender] / seconds[case, OURS],
            "rate": flops[case] / seconds[case, contender] / 1e9
            if case in flops and (contender == OURS or runs[0]["flops"])
            else None,
            "error": float(np.max([run["error"] for run in runs])),
            "runs": len(runs),
        }
        for (case, contender), runs in groups.items()
    ]


def plot(rows: list[dict[str, Any]], options: argparse.Namespace) -> None:
    others = [row for row in rows if row["contender"] != OURS and not row["contender"].startswith(OURS)][::-1]
    figure, axes = jobs.pyplot().subplots(figsize=(8, 1.2 + 0.28 * len(others)), layout="constrained")
    labels = [f"{r['case']}: {r['contender']}" for r in others]
    ratios = np.array([r["ratio"] for r in others])
    bars = axes.barh(labels, ratios - 1, left=1, color=np.where(ratios >= 1, "tab:blue", "tab:red"))
    axes.bar_label(bars, [f"{ratio:.2f}" for ratio in ratios], padding=3)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlim(min(0.5, ratios.min(initial=1) / 1.4), max(2, ratios.max(initial=1) * 1.4))
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xlabel(f"peer's time / ours (order {options.order}, {options.ranks} cores)")
    figure.savefig(options.out / "benchmark.png", dpi=110)


def main() -> None:
    parser = jobs.parser_for(__doc__, out="benchmark")
    parser.add_argument(
        "--order", type=int, default=4096, help="the indefinite case takes 1/2, the window 5/8"
    )
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--slow-repeats", type=int, default=1, help="for signm, JAX and lagrangian; may be 0")
    options = parser.parse_args()
    if options.worker is not None:
        with Grid().threads():
            return work(options)
    jobs.pyplot()
    records = jobs.run_worker(options.mpirun, options.ranks)
    rows = summarized(records)
    cells = [
        (
            r["case"],
            r["contender"],
            f"{r['seconds']:.3g}",
            f"{r['ratio']:.2f}",
            f"{r['rate']:.0f}" if r["rate"] else "",
            f"{r['error']:.0e}",
            r["runs"],
        )
        for r in rows
    ]
    header = ("Case", "Contender", "Seconds", "Time / ours", "GFLOP/s", "Error", "Runs")
    jobs.save(options.out, "benchmark", records, jobs.table(header, cells))
    plot(rows, options)
    wrong = [f"{r['case']}: {r['contender']}" for r in rows if not r["error"] <= LARGEST_ERROR]
    return sys.exit(f"errors above {LARGEST_ERROR}: {'; '.join(wrong)}" if wrong else 0)


if __name__ == "__main__":
    main()
