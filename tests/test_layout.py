"""The limit on a folder's size. `lint-imports` checks the direction of imports."""

from collections import Counter

from tests.support.launcher import ROOT


def test_no_folder_has_more_than_fifteen_modules():
    modules = [path for top in ("distpolar", "scaling", "tests") for path in (ROOT / top).rglob("*.py")]
    folder, count = Counter(path.parent for path in modules).most_common(1)[0]
    assert count <= 15, folder
