"""What Yambo's ndb.BS_diago_Q1 holds, for excitations that were found from the kernel beside it.

It starts with most of the kernel's header. Then come the energies, the table of transitions, the right
eigenvectors V with a Euclidean norm of 1, and the residuals: ε − 1 is a sum of left · right / (E − ω).
With coupling, each state [x; y] has its partner [conj y; conj x], whose energy is negative.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.io.codes.yambo_databases import read_variables
from distpolar.io.formats.hdf5_file import open_for_headers
from distpolar.io.source import decoding, naming
from distpolar.io.tiles import gathered_tiles
from distpolar.kernels.arrays import Array
from distpolar.linalg.probes import matvec
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import squared_column_norms

VECTORS = "BS_EIGENSTATES"

# These variables of the header concern the kernel alone. So do the names of its functionals.
_OF_THE_KERNEL = (
    "HEAD_R_LATT",
    "HEAD_WF",
    "HEAD_QPT",
    "CUTOFF",
    "FRAGMENTED",
    "BSE_KERNEL_COMPLETE",
    "BSE_KERNEL_MAXVAL",
)
_FUNCTIONAL_SUFFIX = "_xc_KIND"
_KERNELS_FUNCTIONAL = "K_wavefunctions_xc_KIND"
# From this release on, Yambo adds these words to the functional if KfnQP_E has corrected the energies. It
# takes up a database only if that has the words of its present run.
_FIRST_RELEASE_WITH_REMARK = (5, 3)
_CORRECTED = b"+ user defined corrections @E"
# Yambo names NetCDF's dimensions after their lengths, with this prefix.
DIMENSION_PREFIX = "D_"
# Yambo's zero momentum has this length, along the field.
_SMALL_MOMENTUM = 1e-5
# With this phase, our dipoles give Yambo's right residuals.
_RESIDUAL_PHASE = np.exp(0.25j * np.pi)
# PARS has so many entries, of which those at the end may be unused.
_PARAMETERS = 6


def _origin_of_energies(header: dict[str, Array], *, is_corrected: bool) -> Array:
    """Yambo's words for where the transition energies come from, as an array of characters."""
    functional = header[_KERNELS_FUNCTIONAL]
    words = functional.tobytes().rstrip()
    if is_corrected and tuple(header["HEAD_VERSION"]) >= _FIRST_RELEASE_WITH_REMARK:
        words += _CORRECTED
    padded = words.ljust(functional.size)[: functional.size]
    return np.frombuffer(padded, functional.dtype).reshape(functional.shape)


def shared_header(path: Path, *, is_corrected: bool) -> dict[str, Array]:
    """The variables that the eigenpairs share with the kernel's header, in Yambo's order.

    The run `is_corrected` if its transition energies are not those of the ground state.
    """
    if not path.is_file():
        raise InputError(f"the header {path.name} does not lie beside the kernel")
    with naming(path), decoding(), open_for_headers(str(path)) as file:
        names = [name for name in file if not name.startswith(DIMENSION_PREFIX)]
    stored = read_variables(path, *names)
    for name in ("HEAD_VERSION", "SPIN_VARS", _KERNELS_FUNCTIONAL):
        if name not in stored:
            raise InputError(f"{path}: it lacks {name}")
    variables = {}
    for name, values in stored.items():
        if name == _KERNELS_FUNCTIONAL:
            variables["K_energies_xc_KIND"] = _origin_of_energies(stored, is_corrected=is_corrected)
        elif name not in _OF_THE_KERNEL and not name.endswith(_FUNCTIONAL_SUFFIX):
            variables[name] = values
    return variables


class States(NamedTuple):
    """Excitations with xᴴx − yᴴy = I. `dipoles` are along the unit vector `field`, or None if not known."""

    energies: Array
    x: DistMatrix
    y: DistMatrix
    field: Array
    dipoles: Array | None


class EigenpairDatabase(NamedTuple):
    """What is known of the database before the solve. `table` has a row for each resonant transition."""

    name: str
    header: dict[str, Array]
    table: Array
    is_coupled: bool
    has_zero_momentum: bool

    @property
    def real_dtype(self) -> np.dtype[Any]:
        """The precision of the Yambo that wrote the header."""
        return self.header["HEAD_VERSION"].dtype

    @property
    def complex_dtype(self) -> np.dtype[Any]:
        return np.result_type(self.real_dtype, np.complex64)

    def vector_shape(self, count: int) -> tuple[int, int, int]:
        """The shape of the vectors of so many excitations: a row for each state, and two parts."""
        copies = 2 if self.is_coupled else 1
        return copies * count, copies * len(self.table), 2

    def _in_parts(self, values: Array) -> Array:
        return np.column_stack([values.real, values.imag]).astype(self.real_dtype)

    def _residuals(self, states: States) -> tuple[Array, Array]:
        """The left and the right residuals of all states, or NaN without dipoles. Collective."""
        if states.dipoles is None:
            amplitudes = np.full(len(states.energies), complex(np.nan, np.nan))
        else:
            # conj(d) x + d y
            d = states.dipoles[:, None]
            of_x = matvec(states.x.T, d.conj(), double=True)
            of_y = matvec(states.y.T, d, double=True)
            amplitudes = (of_x + of_y).ravel()
        squared_norms = squared_column_norms(states.x) + squared_column_norms(states.y)
        # The left eigenvector is ΣV / (VᴴΣV), and VᴴΣV is ±1 / ‖[x; y]‖².
        left_scales = squared_norms
        if self.is_coupled:
            amplitudes = np.concatenate([amplitudes, amplitudes.conj()])
            left_scales = np.concatenate([squared_norms, -squared_norms])

        # Our dipoles count both spins of a filled band, and Yambo's count one.
        is_spin_degenerate = (self.header["SPIN_VARS"] == 1).all()
        occupation = 2 if is_spin_degenerate else 1
        right = _SMALL_MOMENTUM * _RESIDUAL_PHASE * amplitudes / np.sqrt(occupation * np.abs(left_scales))
        return left_scales * right.conj(), right

    def small_variables(self, states: States) -> dict[str, Array]:
        """All variables but the vectors, in Yambo's order. Collective."""
        energies = states.energies
        if self.is_coupled:
            energies = np.concatenate([energies, -energies])
        left, right = self._residuals(states)

        # The vectors are included; the field, at zero momentum; the number of states; and one matrix.
        momentum = _SMALL_MOMENTUM * states.field if self.has_zero_momentum else np.empty(0)
        parameters = np.array([1, *momentum, len(energies), 1], self.real_dtype)
        return {
            **self.header,
            "PARS": np.pad(parameters, (0, _PARAMETERS - len(parameters))),
            "BS_Energies": self._in_parts(energies),
            "BS_left_Residuals": self._in_parts(left),
            "BS_right_Residuals": self._in_parts(right),
            "BS_TABLE": self.table.T.astype(self.real_dtype),
        }

    def _normalized(self, *halves: Array) -> Array:
        """Whole vectors, one in each row, with a norm of 1."""
        vectors = np.hstack(halves)
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        return np.ascontiguousarray(vectors, self.complex_dtype)

    def vector_rows(self, states: States) -> Iterator[tuple[int, Array] | None]:
        """In each round, yield the number of a state and some rows from there on, or None. Collective."""
        if not self.is_coupled:
            for tile in gathered_tiles(states.x.T):
                yield None if tile is None else (tile[0], self._normalized(tile[1]))
            return
        count = len(states.energies)
        for x_tile, y_tile in zip(gathered_tiles(states.x.T), gathered_tiles(states.y.T), strict=True):
            if x_tile is None or y_tile is None:
                yield from (None, None)
                continue
            first, x = x_tile
            _, y = y_tile
            yield first, self._normalized(x, y)
            yield count + first, self._normalized(y.conj(), x.conj())
