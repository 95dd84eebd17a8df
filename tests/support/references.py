"""Independent references for polar factors and sign functions."""

import numpy as np


def sign_by_eig(a):
    values, vectors = np.linalg.eig(a)
    w = (vectors * np.sign(values.real)) @ np.linalg.inv(vectors)
    return w if np.iscomplexobj(a) else w.real


def hamiltonian(a, b):
    return np.block([[a, b], [-b.conj(), -a.conj()]])


def sign_residual(w, a, sigma):
    """‖WS − A‖_F / ‖A‖_F for the S that belongs to W."""
    s = (w.conj().T * sigma) @ a
    return np.linalg.norm(w @ (sigma[:, None] * (s + s.conj().T) / 2) - a) / np.linalg.norm(a)
