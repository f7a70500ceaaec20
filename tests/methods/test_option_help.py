"""Options describe themselves, and the help and docs/methods.md repeat those descriptions."""

import subprocess
import sys
from pathlib import Path

import pytest

from methods.method import Options
from methods.registry import METHODS, methods_help

ROOT = Path(__file__).parents[2]


def table(header):
    """The cells of the page's table that starts with `header`, by the name in the first."""
    page = (ROOT / "docs/methods.md").read_text(encoding="utf-8")
    lines = page[page.index(header) :].split("\n\n")[0].splitlines()[2:]
    rows = [[cell.strip() for cell in line.strip("|").split("|")] for line in lines]
    return {row[0].split("`")[1]: row for row in rows}


@pytest.mark.parametrize("name", METHODS)
def test_every_option_is_described_as_on_the_page(name):
    page = table("| Option | For | Meaning |")
    described = {key: each.description for key, each in METHODS[name].options.model_fields.items()}
    assert described == {key: page[key][-1] for key in described}


def test_the_page_lists_no_other_options():
    options = {key for method in METHODS.values() for key in method.options.model_fields}
    assert set(table("| Option | For | Meaning |")) == options


def test_the_page_says_which_methods_are_seeded_and_their_default_probabilities():
    page = table("| Name | Default probabilities | Seeded |")
    assert {name: row[1:3] for name, row in page.items()} == {
        name: [method.options().probabilities, "yes" if method.seeded else "no"]
        for name, method in METHODS.items()
    }


def test_the_help_lists_common_options_once_and_then_each_method_with_its_own():
    common, *sections = (section.splitlines() for section in methods_help().split("\n\n"))

    def listed(lines):
        return [line.split()[0].rstrip(":") for line in lines[1:] if ": " in line]

    assert listed(common) == list(Options.model_fields)
    for (name, method), lines in zip(METHODS.items(), sections, strict=True):
        mode = method.options().probabilities
        assert lines[0] == f'    Method "{name}" ({mode} probabilities by default):'
        assert listed(common) + listed(lines) == list(method.options.model_fields)
    assert "        samples = 500: How many random subsets to compare." in sections[1]


def test_the_help_imports_no_library_and_builds_no_validator():
    script = """
import sys
from methods.registry import METHODS, methods_help
before = set(sys.modules)
methods_help()
assert set(sys.modules) == before
assert not before & {"pandas", "pyomo", "sklearn", "ot"}
assert not any(method.options.__pydantic_complete__ for method in METHODS.values())
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)
