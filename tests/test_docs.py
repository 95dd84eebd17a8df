"""The manual's examples. Blocks marked `sh` or `python` run; those marked `shell` install or take long."""

import re
import shlex
import shutil

import pytest

from distpolar.cli.arguments import HelpRequested, parse
from distpolar.cli.descriptions import COMMANDS
from tests.support.launcher import ROOT, run_distpolar, run_python
from tests.support.printouts import lines_not_printed

README = ROOT / "README.md"
PAGES = [README, ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"


def blocks(text, language):
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL))


def output_of(text, folder):
    """Run the commands of a text in one folder, and return what they print."""
    output = ""
    for line in blocks(text, "sh").replace("\\\n", "").splitlines():
        ranks, arguments = re.fullmatch(r"(?:mpirun -n (\d+) )?(?:python -m )?distpolar(.*)", line).groups()
        words = shlex.split(arguments, comments=True)
        job = run_distpolar(*words, ranks=ranks and int(ranks), cwd=folder, timeout=250)
        assert job.returncode == 0, f"{line}\n{job.stderr}"
        output += job.stdout
    return output


def help_of(command):
    with pytest.raises(HelpRequested) as answer:
        parse([command, "--help"])
    return str(answer.value)


@pytest.mark.parametrize(
    "later_pages",
    [[], pytest.param([page for page in PAGES if page not in (README, TUTORIAL)], marks=pytest.mark.slow)],
    ids=["readme", "manual"],
)
def test_the_commands_run_in_one_folder_and_print_what_the_readme_shows(later_pages, tmp_path):
    printed = output_of(README.read_text(), tmp_path)
    assert lines_not_printed(blocks(README.read_text(), "text"), printed) == []
    for page in later_pages:
        output_of(page.read_text(), tmp_path)


@pytest.mark.parametrize(
    "text",
    [
        TUTORIAL.read_text().partition("## Its scaling study")[0],
        pytest.param(TUTORIAL.read_text(), marks=pytest.mark.slow),
    ],
    ids=["before the study", "whole"],
)
def test_the_tutorials_commands_print_what_it_shows(text, tmp_path):
    assert lines_not_printed(blocks(text, "text"), output_of(text, tmp_path)) == []


STATE = "      3   0.2857304562   7.77512   0.674751"
STEP = "[    2.8 s] step 4  lagrangian            defect 2.4e-06            0.29 s"
RESIDUAL = "  residual       1.5e-13 (tolerance 1.0e-06)"
STUDY = "| lagrangian | 1200 | 4 | 2.05 (simulated) | 0.97 | 24% |"


@pytest.mark.parametrize(
    ("printed", "old", "new", "is_noticed"),
    [
        (STATE, "0.2857304562", "0.2857304563", False),
        (STATE, "0.2857304562", "0.2857304564", True),
        (STATE, "0.2857304562", "-0.2857304562", True),
        (STATE, "0.674751", "0.674851", True),
        (STATE, " 3 ", " 4 ", True),
        (STEP, " 2.8 s", "12.5 s", False),
        (STEP, "0.29 s", "1.73 s", False),
        (STEP, "2.4e-06", "4.2e-06", True),
        (STEP, "lagrangian", "ldl", True),
        (RESIDUAL, "1.5e-13", "6.0e-13", False),
        (RESIDUAL, "1.5e-13", "1.5e-15", True),
        (RESIDUAL, "1.5e-13", "1.5e-11", True),
        (RESIDUAL, "1.0e-06", "2.0e-06", True),
        (STUDY, "2.05 (simulated) | 0.97 | 24%", "0.6 | 3.32 | 83%", False),
        (STUDY, "1200", "1000", True),
    ],
)
def test_a_wrong_number_in_the_manual_is_noticed(printed, old, new, is_noticed):
    shown = printed.replace(old, new)
    assert shown != printed
    assert bool(lines_not_printed(shown, printed)) == is_noticed


def test_every_command_ends_its_help_with_a_valid_example():
    for name in COMMANDS:
        words = shlex.split(help_of(name).splitlines()[-1])
        assert parse(words[words.index("distpolar") + 1 :]).command == name


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page.read_text(), "python")], ids=lambda page: page.name
)
def test_python(page, tmp_path):
    shutil.copy(ROOT / "examples/benzene.npz", tmp_path)
    job = run_python(["-c", blocks(page.read_text(), "python")], 2, cwd=tmp_path)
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
    known = set(re.findall(r"--[a-z-]+", " ".join(map(help_of, COMMANDS))))
    pages = (
        "command-line",
        "eigenpairs",
        "excitations",
        "formats",
        "solids",
        "methods",
        "python",
        "tutorial",
    )
    for name in pages:
        named = re.findall(r"`(--[a-z-]+)", (ROOT / "docs" / f"{name}.md").read_text())
        assert set(named) - known == set(), name
