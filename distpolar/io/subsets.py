"""Keeping only the transitions between some bands, and shifting their energies, before any block is read."""

from dataclasses import replace
from functools import partial

import numpy as np

from distpolar.bands import Bands
from distpolar.errors import InputError
from distpolar.excitonic.checks import checked_basis
from distpolar.excitonic.transitions import LABELS, UNKNOWN
from distpolar.io.input_record import Input, Subset
from distpolar.io.source import Source
from distpolar.io.tiles import PartOnly
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal
from distpolar.matrix.redistribute import permute_rows
from distpolar.matrix.signature import signature
from distpolar.wording import option


def _is_within(table: Array | None, label: str, bands: Bands) -> Array:
    """Tell for each transition whether its band of this `label` is among these, which count from 1."""
    numbers = None if table is None else table[:, LABELS.index(label)]
    if numbers is None or numbers.min() == UNKNOWN:
        raise InputError(
            f"{option(label)} needs the bands of each transition, but the input has no table of them"
        )
    is_within = bands.contain(numbers + 1)
    if not is_within.any():
        raise InputError(
            f"the {label} bands {bands} keep no transition: the input has those from {numbers.min() + 1} to "
            f"{numbers.max() + 1}"
        )
    return is_within


def _kept_rows(table: Array | None, valence: Bands | None, conduction: Bands | None) -> Array:
    given = {"valence": valence, "conduction": conduction}
    masks = [_is_within(table, label, bands) for label, bands in given.items() if bands is not None]
    rows = np.flatnonzero(np.all(masks, axis=0))
    if not len(rows):
        raise InputError(f"no transition leads from the bands {valence} to the bands {conduction}")
    return rows


def _fill_restricted(source: Source, indices: Array, target: DistMatrix) -> None:
    """Read the submatrix of a square source on these indices. Collective."""
    places = source.stored_places()[indices]
    part = PartOnly(source.shape[0], np.sort(places), target.T if source.fortran_order else target)
    source.fill(part)
    ranks = np.argsort(np.argsort(places))
    permute_rows(target, ranks)
    permute_rows(target.T, ranks)


def _restricted(source: Source, indices: Array) -> Source:
    fill = partial(_fill_restricted, source, indices)
    return replace(source, dimensions=(len(indices), len(indices)), fill=fill, fortran_order=False)


def between_bands(contents: Input, valence: Bands | None, conduction: Bands | None) -> Input:
    """Return the input with only the transitions between these bands. None stands for all."""
    n = contents.block_order
    if not contents.has_like_transitions:
        raise InputError(
            "bands cannot be selected, since the antiresonant block has other transitions than A"
        )
    basis = checked_basis(contents.basis, n, contents.transitions)
    rows = _kept_rows(basis.transitions, valence, conduction)
    subset = Subset(rows, contents)
    assert basis.transitions is not None
    energies = basis.transition_energies
    basis = basis._replace(
        transitions=basis.transitions[rows], transition_energies=None if energies is None else energies[rows]
    )
    dipoles = None if contents.dipoles is None else subset.of_dipoles(contents.dipoles)
    contents = replace(contents, basis=basis, dipoles=dipoles, subset=subset, yambo_database=None)
    if contents.matrix is not None:
        # A whole H has each transition twice.
        both = np.concatenate([rows, n + rows])
        resonant = None if contents.resonant is None else len(rows)
        signs = signature(len(rows), len(rows))
        return replace(
            contents, matrix=_restricted(contents.matrix, both), resonant=resonant, signature=signs
        )
    assert contents.blocks is not None
    a, b = (_restricted(block, rows) for block in contents.blocks)
    d = None if contents.antiresonant is None else _restricted(contents.antiresonant, rows)
    return replace(contents, blocks=(a, b), antiresonant=d)


def _fill_shifted(source: Source, shifts: Array | float, target: DistMatrix) -> None:
    source.fill(target)
    add_to_diagonal(target, shifts)


def _shifted_source(source: Source, shifts: Array | float) -> Source:
    return replace(source, fill=partial(_fill_shifted, source, shifts))


def shifted(contents: Input, shift: float) -> Input:
    """Return the input with the shift added to the diagonals of A and of any D, and to the transitions."""
    basis = contents.basis
    if basis.transition_energies is not None and basis.transition_energies.dtype.kind in "fiu":
        energies = basis.transition_energies + shift
        basis = basis._replace(
            transition_energies=energies, origin=f"{basis.origin}; with {option('shift')} added"
        )
    contents = replace(contents, basis=basis, yambo_database=None)
    if contents.matrix is not None:
        n = contents.block_order
        signs = signature(n, contents.matrix.shape[0] - n)
        return replace(contents, matrix=_shifted_source(contents.matrix, shift * signs))
    assert contents.blocks is not None
    a, b = contents.blocks
    d = None if contents.antiresonant is None else _shifted_source(contents.antiresonant, shift)
    return replace(contents, blocks=(_shifted_source(a, shift), b), antiresonant=d)
