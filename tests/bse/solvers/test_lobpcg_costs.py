"""The collectives and products that LOBPCG and its certificate take."""

import numpy as np
import pytest

from distpolar import DistMatrix, Grid, gallery
from distpolar.bse.solvers import lobpcg
from distpolar.bse.solvers.goal import Goal
from distpolar.bse.verification.bounds import MissedStateError, certify_lowest
from distpolar.eigen.engines import Engine
from distpolar.excitonic.dense_pencil import DensePencil
from distpolar.matrix.paired import Paired
from distpolar.monitor import Monitor
from distpolar.runtime.counters import Meter
from distpolar.runtime.timeline import recording_timeline
from tests.support.matrices import with_eigenvalues

NORM = 2.0


def started(grid, a, b, count):
    pencil = DensePencil(Paired(DistMatrix.from_numpy(a, grid, 16), DistMatrix.from_numpy(b, grid, 16)))
    engine = Engine("builtin", 512)
    goal = Goal(1e-6, NORM)
    return pencil, lobpcg.Lobpcg(pencil, count, goal, lambda m, k: engine.lowest(m, k, Monitor()))


@pytest.mark.grids((2, 2))
@pytest.mark.parametrize("products", [1, 2])
def test_a_step_takes_four_collectives_for_each_product_and_eight_more(grid, products):
    a, b, _ = gallery.excitonic(200, dtype="complex64")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lobpcg, "products_per_step", lambda *_: products)
        _, search = started(grid, a, b, 10)
    # The second step is the first that has P.
    search.step()
    with recording_timeline() as timeline:
        search.step()
    exchanges = [message for message in timeline.messages if message.kind == "exchange"]
    assert len(exchanges) == 2 * products
    assert len(timeline.messages) - len(exchanges) == 4 * products + 8


def test_the_preconditioner_shortens_the_certificate_and_hides_no_state():
    # The diagonal says little of the rows that hold the lowest states.
    a, b, _ = gallery.excitonic(200, dtype="complex128")
    a[:70, :70] = with_eigenvalues(np.geomspace(0.05, 1, 70), a.dtype)
    pencil, search = started(Grid.alone(), a, b, 8)
    while search.excess.max() > 1:
        search.step()

    def certified(pairs, solve):
        meter = Meter()
        vectors = np.array(search.vectors[:, pairs], order="F")
        certificate = certify_lowest(pencil, NORM, "probe", vectors, search.energies[pairs], 8, solve=solve)
        return certificate, meter.read().flops

    by_diagonal, flops_by_diagonal = certified(slice(None), None)
    by_submatrix, flops_by_submatrix = certified(slice(None), search.preconditioner)
    assert by_submatrix == by_diagonal
    assert flops_by_submatrix < 0.8 * flops_by_diagonal
    for missing in (0, 7):
        with pytest.raises(MissedStateError):
            certified(np.delete(np.arange(len(search.energies)), missing), search.preconditioner)
