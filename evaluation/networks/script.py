"""The linking as one script that needs only PyPSA, made from the modules that define it."""

import ast
import inspect

from evaluation.networks import building, constraints, guard, in_pypsa, linking, program, timeline
from methods.lp import program as matrix_form

SCRIPT_NAME = "link_storage.py"
_HEADER = '''"""Solve a network that scenario-select has reduced, with its storage linked.

This script needs only PyPSA:

    python link_storage.py reduced.nc solved.nc

Or in Python, where the keywords are those of PyPSA's optimize:

    from link_storage import optimize_linked
    optimize_linked(network)
"""
'''
_OWN_PACKAGES = "evaluation", "methods"
_START = """
from __future__ import annotations

import sys

InputError = ValueError
"""
_END = """
if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    reduced = import_pypsa().Network(sys.argv[1])
    status, condition = optimize_linked(reduced, include_objective_constant=False)
    if status != "ok":
        sys.exit(f"The solve ended with: {condition}")
    reduced.export_to_netcdf(sys.argv[2])
"""


def standalone_script() -> str:
    """Return the text of `link_storage.py`, which suits every reduced network."""
    parts = [_HEADER + _START]
    for module in matrix_form, building, timeline, program, constraints, linking, guard, in_pypsa:
        source = inspect.getsource(module)
        lines = source.splitlines(keepends=True)
        for node in reversed(ast.parse(source).body):
            if isinstance(node, ast.ImportFrom) and str(node.module).startswith(_OWN_PACKAGES):
                del lines[node.lineno - 1 : node.end_lineno]
        parts.append("".join(lines))
    return "\n\n".join([*parts, _END])
