"""What help() shows of the public functions and classes."""

import doctest
import inspect
import sys

import pytest

import distpolar
from tests.support.launcher import run_python

EXPORTS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (distpolar, distpolar.bse, distpolar.gallery)
    for name in module.__all__
}
FUNCTIONS = [name for name, value in EXPORTS.items() if inspect.isfunction(value)]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_each_argument_and_has_a_short_signature(name):
    text, signature = inspect.getdoc(EXPORTS[name]), inspect.signature(EXPORTS[name])
    assert all(f"\n{title}\n---" in text for title in ("Parameters", "Returns", "Raises", "Examples"))
    section = text.partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    heads = (line.partition(" : ")[0] for line in section.splitlines() if not line.startswith(" "))
    assert {word.strip(" *") for head in heads for word in head.split(",")} == set(signature.parameters)
    # An alias such as ArrayLike fills several lines if it is expanded.
    assert all(len(str(parameter)) < 90 for parameter in signature.parameters.values())


@pytest.mark.parametrize("name", [name for name, value in EXPORTS.items() if inspect.isclass(value)])
def test_a_class_has_its_own_example(name):
    assert ">>> " in EXPORTS[name].__doc__


def test_the_examples_run(tmp_path):
    """In a process of their own, since some start MPI."""
    job = run_python(["-m", "tests.test_docstrings"], cwd=tmp_path)
    assert job.returncode == 0, job.stdout + job.stderr


if __name__ == "__main__":
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for name in filter(lambda name: callable(EXPORTS[name]), EXPORTS):
        for test in doctest.DocTestFinder().find(EXPORTS[name], name, globs={}):
            runner.run(test)
    sys.exit(runner.failures > 0 or runner.tries < len(FUNCTIONS))
