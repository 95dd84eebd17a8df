"""Count the messages of choosing both graph bases, by tournament and by partial pivoting.

    python scaling/pivoting_messages.py [--order 1024] [--block-size 64] [--ranks 4 16]

This starts one mpirun job for each number of ranks. The subspace is that of the first Halley step on the
paper's Example 1, [I; √c X Σ], or else a random one. The steps find their bases by swaps alone, many in
a round or one at a time. The public functions begin with an LU, in which partial pivoting takes a single
collective for each column, and only in the process column that owns it.

A message is one transfer that a rank sends, receives or joins as a collective. The counts are those of the
busiest rank, checks included.
"""

import jobs

CONDITION = 1e5
PIVOTINGS = ("tournament", "partial")


def measure(order: int, block_size: int) -> None:
    """Runs on every rank. Prints a line of JSON for each function that computes a basis."""
    from distpolar import DistMatrix, Grid, gallery, graph_basis, lagrangian_graph_basis
    from distpolar.iteration.steps.graph import GraphTerm
    from distpolar.iteration.steps.lagrangian import LagrangianTerm
    from distpolar.iteration.weights import halley
    from distpolar.kernels.noise import uniform
    from distpolar.matrix.elementwise import scale, set_diagonal
    from distpolar.matrix.redistribute import copy_into
    from distpolar.runtime.counters import Meter

    grid = Grid()
    x, signs = gallery.example1(order, CONDITION, grid=grid, block_size=block_size)
    x.local /= CONDITION
    c = halley(1 / CONDITION).terms[0][1]
    u = set_diagonal(x.new(2 * order, order), 1)
    scale(copy_into(u[order:, :], x), columns=signs * c**0.5)
    generic = DistMatrix.from_function(
        lambda i, j: uniform(0, i, j) - 0.5, u.shape, grid, block_size=block_size
    )
    ways = {
        "graph step": lambda pivoting: GraphTerm(pivoting=pivoting).basis(x, c),
        "lagrangian step": lambda pivoting: LagrangianTerm(pivoting=pivoting).basis(x, signs, c),
        "graph_basis": lambda pivoting: graph_basis(u, pivoting=pivoting),
        "graph_basis, random": lambda pivoting: graph_basis(generic, pivoting=pivoting),
        "lagrangian_graph_basis": lambda pivoting: lagrangian_graph_basis(u, pivoting=pivoting),
    }
    for name, choose in ways.items():
        row = {"basis": name, "grid": "{}x{}".format(*grid.shape)}
        for pivoting in PIVOTINGS:
            meter = Meter()
            with grid.threads():
                choose(pivoting)
            row[pivoting] = int(grid.everyone.max(meter.read().messages))
        jobs.emit(grid.rank, row)


def main() -> None:
    parser = jobs.parser_for(__doc__, out="pivoting")
    parser.add_argument("--order", type=int, default=1024)
    parser.add_argument("--block-size", type=int, default=64)
    parser.add_argument("--ranks", type=int, nargs="+", default=[4, 16])
    options = parser.parse_args()
    if options.worker is not None:
        return measure(options.order, options.block_size)
    if min(options.ranks) < 2 or min(options.order, options.block_size) < 1:
        parser.error("messages need at least 2 ranks, and a positive order and block size")
    records = [record for ranks in options.ranks for record in jobs.run_worker(options.mpirun, ranks)]
    rows = [
        (r["grid"], r["basis"], r["tournament"], r["partial"], f"{r['partial'] / r['tournament']:.1f}")
        for r in records
    ]
    header = "Grid", "Basis", "Tournament", "Partial", "Ratio"
    return jobs.save(options.out, "messages", records, jobs.table(header, rows))


if __name__ == "__main__":
    main()
