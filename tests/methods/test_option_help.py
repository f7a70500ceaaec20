"""Options describe themselves, and the help lists those descriptions."""

import subprocess
import sys
from pathlib import Path

from methods.options import Options
from methods.registry import METHODS, methods_help

ROOT = Path(__file__).parents[2]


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
