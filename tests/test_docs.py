"""The manual's examples. Blocks marked `sh` or `python` run; those marked `shell` install or take long."""

import re
import shlex
import shutil

import pytest

from distpolar.cli.arguments import HelpRequested, parse
from distpolar.cli.descriptions import COMMANDS
from tests.support.launcher import ROOT, run_distpolar, run_python

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(language):
    return pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, language)], ids=lambda p: p.name)


def output_of(pages, folder):
    output = ""
    for line in "".join(b for page in pages for b in blocks(page, "sh")).replace("\\\n", "").splitlines():
        ranks, arguments = re.fullmatch(r"(?:mpirun -n (\d+) )?(?:python -m )?distpolar(.*)", line).groups()
        job = run_distpolar(*shlex.split(arguments, comments=True), ranks=ranks and int(ranks), cwd=folder)
        assert job.returncode == 0, f"{line}\n{job.stderr}"
        output += job.stdout
    return output


def form_of(line):
    """Without its numbers, and without what depends on the machine's cores."""
    line = line.replace(" (simulated)", "").replace("threads", "thread")
    return "".join(re.sub(r"\d[\d.,]*(e[+-]\d+)?", "#", line).split())


@pytest.mark.parametrize(
    "pages", [[page for page in PAGES if page != TUTORIAL], [TUTORIAL]], ids=["manual", "tutorial"]
)
def test_the_commands_run_in_one_folder_and_print_what_the_first_page_shows(pages, tmp_path):
    printed = set(map(form_of, output_of(pages, tmp_path).splitlines()))
    shown = {form_of(line) for block in blocks(pages[0], "text") for line in block.splitlines()}
    assert shown - printed - {"", "…"} == set()
    assert shown


def test_every_command_ends_its_help_with_a_valid_example():
    for name in COMMANDS:
        with pytest.raises(HelpRequested) as answer:
            parse([name, "--help"])
        words = shlex.split(str(answer.value).splitlines()[-1])
        assert parse(words[words.index("distpolar") + 1 :]).command == name


@pages_with("python")
def test_python(page, tmp_path):
    shutil.copy(ROOT / "examples/benzene.npz", tmp_path)
    job = run_python(["-c", "".join(blocks(page, "python"))], 2, cwd=tmp_path)
    assert job.returncode == 0, job.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_manual_names_only_flags_that_exist():
    known = ""
    for command in ("polar", "bse", "spectrum", "generate"):
        with pytest.raises(HelpRequested) as answer:
            parse([command, "--help"])
        known += str(answer.value)
    for name in ("command-line", "excitations", "formats", "solids"):
        named = re.findall(r"`(--[a-z-]+)", (ROOT / "docs" / f"{name}.md").read_text())
        assert {flag for flag in named if flag not in known} == set()
