"""Select real rows of a table as the scenarios of a stochastic program.

The names exported here are the library's stable interface; its submodules are not.
"""

from methods.entry import select
from methods.errors import InputError
from methods.problem import Evaluation, Problem, Solution
from methods.rows import Rows
from methods.selection import Selection

__all__ = ["Evaluation", "InputError", "Problem", "Rows", "Selection", "Solution", "select"]
