"""Reading on a grid or alone, and lowering the tile size on a rank."""

from pathlib import Path
from unittest import mock

import pytest

from distpolar import Grid
from distpolar.errors import InputError
from distpolar.io.inputs import inspect_input


def inspected(*paths, **options):
    return inspect_input(Grid.alone().everyone, *paths, **options)


def read(path, grid=None, block_size=3, **options):
    grid = grid or Grid.alone()
    return inspect_input(grid.everyone, path, **options).matrix.read(grid, block_size).to_numpy()


def refusal(path, grid=None, **options):
    """The message with which a file is refused. It must name the file."""
    with pytest.raises(InputError) as caught:
        read(path, grid, **options)
    assert Path(str(path).split(":")[0]).name in str(caught.value)
    return str(caught.value)


def on_root(grid, work, *arguments, **options):
    return grid.everyone.on_root(lambda: work(*arguments, **options))


def small_tiles(entries=40):
    return mock.patch("distpolar.io.tiles.TILE_ENTRIES", entries)
