"""Draw the task graphs that rank 0 runs in one LDLIQR2 pass, on a matrix of three panels.

python scaling/task_graph.py | dot -Tsvg > docs/images/ldliqr2-pass.svg
"""

from itertools import groupby

import jobs
import numpy as np

import distpolar
from distpolar.runtime.scheduling import recording

COLORS = {"panel": "#cfe2f3", "update": "#d9ead3", "look-ahead": "#fff2cc", "pivots": "#f4cccc"}


def work() -> None:
    grid, a = distpolar.Grid(), np.eye(24) + np.random.default_rng(0).random((24, 24)) / 50
    matrix = distpolar.DistMatrix.from_numpy(a, grid, 8)
    with recording() as records:
        distpolar.indefinite_qr(matrix, distpolar.signature(12, 12), passes=1)
    for record in records:
        jobs.emit(grid.rank, record._asdict())


def main() -> None:
    options = jobs.parser_for(__doc__).parse_args()
    if options.worker is not None:
        return work()
    print('digraph { ranksep=0.18; nodesep=0.2; fontname="sans-serif"; edge [arrowsize=0.6]')
    print('node [shape=box, style=filled, fontname="sans-serif", fontsize=10, height=0.25]')
    for operation, tasks in groupby(jobs.run_worker(options.mpirun, 4), lambda task: task["operation"]):
        print(f'subgraph "cluster {operation}" {{ label="{operation}"; color=gray')
        for task in tasks:
            kind, *numbers = task["key"]
            label, color = f"{kind} {'.'.join(map(str, numbers))}", COLORS.get(kind, COLORS["panel"])
            print(f'"{operation} {task["key"]}" [label="{label}", fillcolor="{color}"]')
            for earlier in sorted({str(key) for key in task["after"]}):
                print(f'"{operation} {earlier}" -> "{operation} {task["key"]}"')
        print("}")
    return print("}")


if __name__ == "__main__":
    main()
