"""The dielectric function, against the resolvent of H."""

import numpy as np
import pytest

from distpolar import InputError, bse
from tests.bse.references import strongly_coupled
from tests.support.matrices import DOUBLES, gaussian

HARTREE = 27.211386245981


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("coupling", [0, 1])
def test_both_routes_give_the_resolvent(dtype, coupling):
    (a, b), dipoles, points = strongly_coupled(40, dtype), gaussian((2, 40), dtype), np.linspace(0, 4, 30)
    k = np.block([[a, coupling * b], [coupling * b.conj(), a.conj()]])
    w = np.hstack([dipoles, dipoles.conj()]).T
    signs = np.diag(np.repeat([1, -1], 40))
    responses = [np.diag(w.conj().T @ np.linalg.solve(k - (z + 0.1j) * signs, w)) for z in points]
    expected = 1 + 4 * np.pi / (7 * 3) * np.array(responses)

    blocks = HARTREE * a, HARTREE * b if coupling else None
    options = {"volume": 7, "kpoints": 3, "at": HARTREE * points}
    exact = bse.solve(*blocks, dipoles=dipoles, unit="ev").dielectric(0.1 * HARTREE, **options)
    lanczos = bse.dielectric(*blocks, dipoles, 0.1 * HARTREE, unit="ev", **options)
    np.testing.assert_allclose(exact.epsilon, expected, rtol=1e-11)
    assert abs(lanczos.epsilon - expected).max() < 1e-3 * abs(expected).max()
    assert lanczos.error < 1e-3


def test_what_is_missing_is_named():
    with pytest.raises(InputError, match="needs a solve with dipoles"):
        bse.solve(np.eye(2), None).dielectric(volume=1)
    with pytest.raises(InputError, match="volume must be"):
        bse.dielectric(np.eye(2), None, [1, 1], volume=0)
