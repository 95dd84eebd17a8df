"""The variants of ΣDWH on one matrix, in time and in residual. It also plots how each converges.

    mpirun -n 2 python compare_variants.py [ORDER]

The matrix is definite, with the condition number 1e8. To compare them on your own, read it with
`distpolar.load`.
"""

import sys

import matplotlib.pyplot as plt

import distpolar

# The last one is the default for a definite matrix, and takes Newton's steps instead.
METHODS = ("lu", "ldl", "ldliqr2", "hyperbolic-qr", "graph", "lagrangian", "cholesky", "auto")

order = int(sys.argv[1]) if sys.argv[1:] else 1000
grid = distpolar.Grid()
a, sigma = distpolar.gallery.example3(order, 1e8, spacing="geometric", grid=grid)

# Without verification, an unstable variant shows its residual and is not refused.
reports = {
    method: distpolar.polar(a, sigma, method, verify="none", defects=True).report for method in METHODS
}

if grid.rank == 0:
    print(f"{'method':15}{'steps':>5}{'seconds':>9}{'residual':>10}")
    for method, report in reports.items():
        print(f"{method:15}{report.iterations:5}{report.seconds:9.2f}{report.residual:10.0e}")
        numbers = [step.number for step in report.steps]
        plt.semilogy(numbers, [step.defect for step in report.steps], "o-", label=method)
    plt.xlabel("step")
    plt.ylabel("defect")
    plt.legend()
    plt.savefig("convergence.png")
    print("The plot is convergence.png")
