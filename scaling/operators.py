"""Solves from products alone, beside PySCF's Davidson and beside SLEPc on a shell matrix.

    python scaling/operators.py [--parts molecules model] [--points 1000]

"molecules" counts the vectors that PySCF's own product gets. Both solvers are asked for the same residual,
and are checked against all energies of the blocks. It needs pyscf.

"model" times the lowest states of examples/model_exciton.py, in one process. It needs slepc4py for its peer,
in a build for real numbers.
"""

import importlib.util
import runpy
import statistics
import sys
import time
from pathlib import Path

import jobs
import numpy as np

from distpolar import bse

PARTS = ("molecules", "model")
# In Hartree and in eV. The first is PySCF's default.
MOLECULE_RESIDUAL = 1e-5
MODEL_RESIDUAL = 1e-5
# An energy that is off by more than this belongs to another state.
WRONG_STATE = 1e-6

BENZENE = "; ".join(
    f"{element} {radius * np.cos(k * np.pi / 3)} {radius * np.sin(k * np.pi / 3)} 0"
    for k in range(6)
    for element, radius in (("C", 1.39), ("H", 2.48))
)
# The atoms and the basis.
MOLECULES = {
    "water": ("O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", "aug-cc-pvdz"),
    "formaldehyde": ("C 0 0 -0.529; O 0 0 0.674; H 0 0.935 -1.109; H 0 -0.935 -1.109", "aug-cc-pvdz"),
    "ethylene": (
        "C 0 0 0.667; C 0 0 -0.667; H 0 0.923 1.238; H 0 -0.923 1.238; H 0 0.923 -1.238; H 0 -0.923 -1.238",
        "cc-pvdz",
    ),
    "benzene": (BENZENE, "6-31g"),
    "nitrogen": ("N 0 0 0; N 0 0 1.098", "cc-pvdz"),
}


def counting(td):
    """Make a PySCF object note the vectors of each call of its product, in the list that is returned."""
    counts = []
    product, diagonal = td.gen_vind()

    def counted_product(rows):
        counts.append(len(rows))
        return product(rows)

    td.gen_vind = lambda *_: (counted_product, diagonal)
    return counts


def compare_molecule(name, count):
    import pyscf

    atoms, basis = MOLECULES[name]
    reference = pyscf.M(atom=atoms, basis=basis, verbose=0).RHF().run(conv_tol=1e-11)
    blocks = bse.from_pyscf(reference.TDHF(), blocks=True)
    h = np.block([[blocks.a, blocks.b], [-blocks.b, -blocks.a]])
    exact = np.sort(np.linalg.eigvals(h).real)[len(blocks.a) :][:count]

    def measured(counts, energies, vectors):
        residuals = np.linalg.norm(h @ vectors - vectors * energies, axis=0)
        error = abs(energies - exact).max()
        return {"products": sum(counts), "residual": float(residuals.max()), "error": float(error)}

    td = reference.TDHF()
    counts = counting(td)
    td.run(nstates=count, conv_tol=MOLECULE_RESIDUAL)
    vectors = np.sqrt(2) * np.column_stack([np.concatenate([x.ravel(), y.ravel()]) for x, y in td.xy])
    theirs = measured(counts, td.e, vectors)

    # Our tolerance is relative to ‖H‖₂, which is about the largest transition energy.
    td = reference.TDHF()
    counts = counting(td)
    tolerance = MOLECULE_RESIDUAL / blocks.transition_energies.max()
    states = bse.solve(bse.from_pyscf(td), count=count, tolerance=tolerance)
    ours = measured(counts, states.energies, np.vstack([states.x, states.y]))
    if ours["error"] > WRONG_STATE:
        sys.exit(f"distpolar gave a wrong answer for {name}: {ours}")
    return {"molecule": name, "order": len(blocks.a), "count": count, "ours": ours, "theirs": theirs}


def molecule_table(options):
    cases = [(name, options.count) for name in options.molecules]
    if "nitrogen" in options.molecules:
        # Its fourth state has a symmetry that none of the lowest transitions has.
        cases.append(("nitrogen", 4))
    records = [compare_molecule(name, count) for name, count in cases]
    rows = []
    for record in records:
        ours = record["ours"]
        theirs = record["theirs"]
        products = (ours["products"], theirs["products"], f"{ours['products'] / theirs['products']:.2f}")
        errors = (f"{ours['error']:.0e}", f"{theirs['error']:.0e}")
        rows.append((record["molecule"], record["order"], record["count"], *products, *errors))
    header = ("Molecule", "Order", "States", "Our products", "PySCF's", "Ratio", "Our error", "PySCF's")
    return records, jobs.table(header, rows)


def counting_sheet(points):
    """Return the example's model, which counts its convolutions, and the factor of its B."""
    example = runpy.run_path(str(Path(__file__).resolve().parents[1] / "examples/model_exciton.py"))

    class CountingSheet(example["Sheet"]):
        convolutions = 0

        def convolved(self, vector):
            self.convolutions += 1
            return super().convolved(vector)

    return CountingSheet(points), example["COUPLING"]


def by_distpolar(sheet, coupling, count):
    operator = bse.Operator(sheet.multiply, sheet.transition_energies)
    tolerance = MODEL_RESIDUAL / sheet.transition_energies.max()
    states = bse.solve(operator, count=count, tolerance=tolerance)
    return states.energies, np.vstack([states.x, states.y])


class _Shell:
    """The context of a symmetric shell matrix of PETSc."""

    def __init__(self, product):
        self._product = product

    def mult(self, matrix, vector, image):
        image.array[:] = self._product(vector.array_r)

    multTranspose = mult


def by_slepc(sheet, coupling, count):
    """Run SLEPc's Lanczos solver for Bethe–Salpeter problems, with its defaults."""
    from petsc4py import PETSc
    from slepc4py import SLEPc

    energies = sheet.transition_energies
    products = (lambda x: energies * x - sheet.convolved(x), lambda x: -coupling * sheet.convolved(x))
    blocks = [PETSc.Mat().createPython([len(energies)] * 2, _Shell(product)) for product in products]
    for block in blocks:
        block.setUp()
    h = SLEPc.Util.createMatBSE(*blocks)
    solver = SLEPc.EPS().create()
    solver.setOperators(h)
    solver.setProblemType(solver.ProblemType.BSE)
    # ω and −ω count as two. The tolerance is relative to ω.
    solver.setDimensions(2 * count)
    solver.setTolerances(MODEL_RESIDUAL / energies.min())
    solver.setFromOptions()
    solver.solve()
    vectors = [h.createVecRight() for _ in range(count)]
    values = [solver.getEigenpair(2 * k, vector).real for k, vector in enumerate(vectors)]
    return np.array(values), np.column_stack([vector.array for vector in vectors])


def time_model(solver, points, count):
    sheet, coupling = counting_sheet(points)
    started = time.perf_counter()
    energies, vectors = solver(sheet, coupling, count)
    record = {"seconds": time.perf_counter() - started, "convolutions": sheet.convolutions}
    top, bottom = sheet.multiply(*np.split(vectors, 2))
    residuals = np.linalg.norm(np.vstack([top, -bottom]) - vectors * energies, axis=0)
    return record | {"energies": energies.tolist(), "residual": float(residuals.max())}


def model_table(options):
    solvers = {"distpolar": by_distpolar}
    if importlib.util.find_spec("slepc4py"):
        solvers["SLEPc"] = by_slepc
    else:
        print("leaving out SLEPc: slepc4py is not installed", file=sys.stderr)
    runs = {name: [] for name in solvers}
    for _ in range(options.repeats):
        for name, solver in solvers.items():
            runs[name].append(time_model(solver, options.points, options.count))
            print(f"{name}: {runs[name][-1]['seconds']:.3g} s", file=sys.stderr)

    # Ours are certified to be the lowest.
    lowest = np.array(runs["distpolar"][0]["energies"])
    our_seconds = statistics.median(run["seconds"] for run in runs["distpolar"])
    rows = []
    for name, records in runs.items():
        seconds = sorted(run["seconds"] for run in records)
        median = statistics.median(seconds)
        first = records[0]
        missed = int((np.array(first["energies"]) > lowest[-1] + WRONG_STATE).sum())
        times = (f"{median:.3g} ({seconds[0]:.3g} to {seconds[-1]:.3g})", f"{median / our_seconds:.2f}")
        rows.append((name, *times, first["convolutions"], f"{first['residual']:.0e}", missed))
    header = ("Contender", "Seconds", "Time / ours", "Convolutions", "Residual, eV", "States missed")
    return [{"points": options.points, "contenders": runs}], jobs.table(header, rows)


def main():
    parser = jobs.parser_for(__doc__, out="operators")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--molecules", nargs="+", choices=list(MOLECULES), default=list(MOLECULES))
    parser.add_argument("--points", type=int, default=1000, help="the model's k-points along each axis")
    parser.add_argument("--count", type=int, default=10, help="of the lowest states")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if min(options.points, options.count, options.repeats) < 1:
        parser.error("points, count and repeats must be positive")
    for part, table_of in (("molecules", molecule_table), ("model", model_table)):
        if part in options.parts:
            jobs.save(options.out, part, *table_of(options))


if __name__ == "__main__":
    main()
