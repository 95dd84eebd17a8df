"""The plot of an exciton's weights over the Brillouin zone, which is the Voronoi cell of the origin."""

from itertools import product
from typing import Any

import numpy as np
import scipy

from distpolar.bse.plots.files import new_figure
from distpolar.kernels.arrays import Array

# In inches.
_SIZE = (4.8, 4.0)
_COLORS = "Blues"
# The view of a zone in space, in degrees.
_ELEVATION = 18
_AZIMUTH = -68
# Periodic images reach this many cells in each direction, which covers the zone of a skewed lattice too.
_REACH = 2
# Reduced coordinates within this distance are the same. Files hold them in single precision.
_SAME_POINT = 1e-4
# The areas of the markers of the lightest and the heaviest k-point, in square points.
_MARKER_AREAS = (6, 160)


def _lattice_points(basis: Array) -> Array:
    """Return the points of a lattice around the origin, which comes first."""
    steps = sorted(range(-_REACH, _REACH + 1), key=abs)
    return np.array(list(product(steps, repeat=len(basis)))) @ basis


def zone_faces(reciprocal: Array) -> list[Array]:
    """Return the corners of each face of the zone, in their order around it. In a plane, faces are edges."""
    diagram = scipy.spatial.Voronoi(_lattice_points(reciprocal))
    faces = []
    for points, corners in diagram.ridge_dict.items():
        if 0 not in points:
            continue
        face = diagram.vertices[corners]
        offsets = face - face.mean(axis=0)
        along, across = np.linalg.svd(offsets)[2][:2]
        faces.append(face[np.argsort(np.arctan2(offsets @ across, offsets @ along))])
    return faces


def images_in_zone(kpoints: Array, reciprocal: Array) -> tuple[Array, Array]:
    """Return all images of the k-points that lie in the zone or on its border, and the k-point of each."""
    shifts = _lattice_points(reciprocal)
    near_origin = kpoints - np.round(kpoints @ np.linalg.inv(reciprocal)) @ reciprocal
    lengths = np.linalg.norm(near_origin[:, None] + shifts, axis=2)
    slack = _SAME_POINT * np.linalg.norm(reciprocal, 2)
    points, cells = np.nonzero(lengths <= lengths.min(axis=1, keepdims=True) + slack)
    return near_origin[points] + shifts[cells], points


def _flat_axis(kpoints: Array, reciprocal: Array) -> int | None:
    """Return the shortest reciprocal vector along which the mesh has one layer, if there is any."""
    reduced = (kpoints - kpoints[0]) @ np.linalg.inv(reciprocal)
    flat = np.flatnonzero(abs(reduced - np.round(reduced)).max(axis=0) < _SAME_POINT)
    if not len(flat):
        return None
    return int(flat[np.linalg.norm(reciprocal[flat], axis=1).argmin()])


def _axes_of_plane(vectors: Array) -> tuple[Array, list[str]]:
    """Return orthonormal rows in the plane of two vectors, Cartesian if possible, and their names."""
    normal = np.cross(*vectors)
    normal /= np.linalg.norm(normal)
    first, second = np.delete(np.arange(3), abs(normal).argmax())
    basis, triangle = np.linalg.qr(np.column_stack([normal, np.eye(3)[first], np.eye(3)[second]]))
    rows = (basis * np.sign(triangle.diagonal())).T[1:]
    is_cartesian = abs(normal).max() > 1 - _SAME_POINT
    return rows, ["xyz"[first], "xyz"[second]] if is_cartesian else ["1", "2"]


def _draw_plane(figure: Any, kpoints: Array, reciprocal: Array, weights: Array, flat_axis: int) -> Any:
    """Fill the zone with a tile for each k-point, and return what the colour bar is for."""
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import Polygon

    in_plane = np.delete(reciprocal, flat_axis, axis=0)
    axes, names = _axes_of_plane(in_plane)
    basis = in_plane @ axes.T
    reduced = np.delete(kpoints @ np.linalg.inv(reciprocal), flat_axis, axis=1)
    shifts = _lattice_points(basis)
    images = ((reduced - np.round(reduced)) @ basis + shifts[:, None]).reshape(-1, 2)
    diagram = scipy.spatial.Voronoi(images)
    regions = [diagram.regions[index] for index in diagram.point_region]
    corners = np.vstack(zone_faces(basis))
    radius = np.linalg.norm(corners, axis=1).max()
    shown = [j for j in np.flatnonzero(np.linalg.norm(images, axis=1) < 2 * radius) if -1 not in regions[j]]

    panel = figure.subplots()
    outline = Polygon(corners[np.argsort(np.arctan2(corners[:, 1], corners[:, 0]))], fill=False, zorder=3)
    tiles = PolyCollection(
        [diagram.vertices[regions[j]] for j in shown],
        array=np.tile(weights, len(shifts))[shown],
        cmap=_COLORS,
        edgecolors="face",
        linewidths=0.2,
    )
    panel.add_collection(tiles)
    tiles.set_clip_path(panel.add_patch(outline))
    panel.text(0, 0, "Γ", ha="center", va="center", bbox={"boxstyle": "circle,pad=0.1", "color": "white"})
    limits = (-1.05 * radius, 1.05 * radius)
    panel.set(xlim=limits, ylim=limits, aspect="equal")
    panel.set(xlabel=f"$k_{names[0]}$ (1/bohr)", ylabel=f"$k_{names[1]}$ (1/bohr)")
    return tiles


def _draw_space(figure: Any, kpoints: Array, reciprocal: Array, weights: Array) -> Any:
    """Put a marker for each k-point within the edges of the zone, and return what the colour bar is for."""
    panel = figure.add_subplot(projection="3d", proj_type="ortho")
    panel.view_init(_ELEVATION, _AZIMUTH)
    elevation, azimuth = np.radians([_ELEVATION, _AZIMUTH])
    to_viewer = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
    for face in zone_faces(reciprocal):
        normal = np.cross(face[1] - face[0], face[2] - face[0])
        is_in_front = (normal @ face[0]) * (normal @ to_viewer) > 0
        color, layer = ("0.2", 2) if is_in_front else ("0.8", 1)
        panel.plot(*np.vstack([face, face[:1]]).T, color=color, linewidth=0.8, zorder=layer)
    images, points = images_in_zone(kpoints, reciprocal)
    areas = np.interp(weights[points], (0, weights.max()), _MARKER_AREAS)
    style = {"cmap": _COLORS, "edgecolors": "0.5", "linewidths": 0.3, "depthshade": False}
    markers = panel.scatter(*images.T, s=areas, c=weights[points], **style)
    panel.set_aspect("equal")
    panel.set_box_aspect(panel.get_box_aspect(), zoom=1.35)
    panel.set_axis_off()
    return markers


def zone_figure(kpoints: Array, lattice: Array, weights: Array, title: str) -> Any:
    """Draw a weight for each Cartesian k-point. The `lattice` has a row for each vector of the cell."""
    reciprocal = 2 * np.pi * np.linalg.inv(lattice).T
    figure = new_figure(*_SIZE)
    flat_axis = _flat_axis(kpoints, reciprocal)
    if flat_axis is None:
        colored = _draw_space(figure, kpoints, reciprocal, weights)
    else:
        colored = _draw_plane(figure, kpoints, reciprocal, weights, flat_axis)
    colored.set_clim(min(0, weights.min()), weights.max())
    colored.axes.set_title(title)
    figure.colorbar(colored, ax=colored.axes, label="Weight of a k-point", shrink=0.8)
    return figure
