"""Routines of the site's ScaLAPACK, working in place on the local arrays of a `DistMatrix`.

    with Scalapack(grid) as scalapack:
        scalapack.pdgemm(a, b, c)

DISTPOLAR_SCALAPACK names the library if it is not under one of the usual names. It must be built for the
ABI of the MPI library in use, and with 32-bit integers.
"""

import os
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

from distpolar import DistMatrix, InputError, NotDefiniteError
from distpolar.eigen.blacs import Blacs
from distpolar.eigen.libraries import LibraryMissingError
from distpolar.runtime.symbols import file_of

ScalapackMissingError = LibraryMissingError


class Scalapack(Blacs):
    """The routines that the benchmarks compare with. All methods are collective."""

    def blas(self) -> dict[str, Any]:
        """The BLAS that ScaLAPACK calls. Against the reference BLAS, a comparison would be unfair."""
        path = file_of(self.library, "dgemm_") or ""
        known = (one for one in threadpool_info() if one["user_api"] == "blas")
        # A distribution's libblas may be only a wrapper of the library in the same folder.
        info = next((one for one in known if os.path.dirname(one["filepath"]) == os.path.dirname(path)), {})
        return {
            "path": path,
            "kind": info.get("internal_api"),
            "version": info.get("version"),
            "architecture": info.get("architecture"),
            "threads": info.get("num_threads"),
        }

    def call(self, name: str, *arguments: Any) -> None:
        for argument in arguments:
            if name.startswith("pd") and isinstance(argument, DistMatrix) and argument.dtype != np.float64:
                raise InputError(f"{name} works on float64, not {argument.dtype}")
        super().call(name, *arguments)

    def pdgemm(self, a: DistMatrix, b: DistMatrix, c: DistMatrix) -> DistMatrix:
        """c ← a b."""
        if a.shape[1] != b.shape[0] or c.shape != (a.shape[0], b.shape[1]):
            raise InputError(f"cannot multiply {a} by {b} into {c}")
        self.call("pdgemm", b"N", b"N", *c.shape, a.shape[1], 1.0, a, b, 0.0, c)
        return c

    def pdpotrf(self, a: DistMatrix) -> DistMatrix:
        """Overwrite the lower triangle of a with its Cholesky factor."""
        return self._on_lower_triangle("pdpotrf", a)

    def pdpotri(self, a: DistMatrix) -> DistMatrix:
        """Overwrite the Cholesky factor from `pdpotrf` with the lower triangle of the inverse."""
        return self._on_lower_triangle("pdpotri", a)

    def _on_lower_triangle(self, name: str, a: DistMatrix) -> DistMatrix:
        info = np.zeros((), np.intc)
        self.call(name, b"L", a.shape[0], a, info)
        if info < 0:
            raise InputError(f"{name} refused its argument {-info}")
        if info > 0:
            raise NotDefiniteError(f"{name} met a pivot that is not positive in row {info}")
        return a
