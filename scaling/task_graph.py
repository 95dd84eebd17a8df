"""Draw the task graph that the second of 2 ranks runs in one LDLIQR2 pass, on a matrix of four panels.

python scaling/task_graph.py | tred | dot -Tsvg > docs/images/ldliqr2-pass.svg
"""

from itertools import groupby

import jobs
import numpy as np

import distpolar
from distpolar.runtime.scheduling import recording

TRANSFER, UPDATE, URGENT = "#cfe2f3", "#d9ead3", "#fff2cc"
TRANSFERS = ("send", "receive", "gather", "exchange")


def work() -> None:
    grid, a = distpolar.Grid(), np.eye(32) + np.random.default_rng(0).random((32, 32)) / 50
    matrix = distpolar.DistMatrix.from_numpy(a, grid, 8)
    with recording() as records:
        distpolar.indefinite_qr(matrix, distpolar.signature(16, 16), passes=1)
    for record in records:
        jobs.emit(1 - grid.rank, record._asdict())


def main() -> None:
    options = jobs.parser_for(__doc__).parse_args()
    if options.worker is not None:
        return work()
    tasks = jobs.run_worker(options.mpirun, 2)
    print('digraph { ranksep=0.22; nodesep=0.15; fontname="sans-serif"; edge [arrowsize=0.6]')
    print('node [shape=box, style=filled, fontname="sans-serif", fontsize=10, height=0.25]')
    for graph, own in groupby(tasks, lambda task: task["graph"]):
        print(f'subgraph "cluster {graph}" {{ color=gray')
        for task in own:
            kind, panel, place = task["key"]
            color = TRANSFER if kind in TRANSFERS else UPDATE if kind == "update" else URGENT
            label = f"{task['operation'].split()[-1]}: {kind} {panel}"
            print(f'"{graph} {place}" [label="{label}", fillcolor="{color}"]')
            for earlier in task["after"]:
                print(f'"{graph} {earlier[2]}" -> "{graph} {place}"')
        print("}")
    return print("}")


if __name__ == "__main__":
    main()
