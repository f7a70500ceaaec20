"""Call a user's `build` once, on blanks in place of numbers, and fill those in for each row.

Building in Pyomo costs more than solving a row's LP. A template is only a short cut: it is dropped
if `build` looks at a blank, or if it ever differs by one bit from a row that was really built.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
from pyomo.core.expr.numvalue import NumericValue

from evaluation.solvers.two_stage_program import Program
from evaluation.user_models.building import Declared, arguments_for, build_from
from evaluation.user_models.compiling import (
    Parts,
    compile_model,
    namer,
    program_of,
)
from methods import Rows

_WORTH_IT = 12  # rows that are built before a template is tried
_PROOFS = 16  # rows that it must get right before it is used


class _Sheet:
    """The numbers that the blanks stand for at present, and how often they were asked for."""

    def __init__(self) -> None:
        self.numbers: list[float] = []
        self.reads = 0

    def refuse(self) -> NoReturn:
        self.reads += 1
        raise LookupError("a blank has no value while the model is built")


class _Blank(NumericValue):  # type: ignore[misc]
    """One number of a row, which Pyomo carries through expressions as a mutable parameter."""

    __slots__ = "_place", "_sheet"

    def __init__(self, sheet: _Sheet, place: int) -> None:
        self._sheet, self._place = sheet, place

    def __call__(self, exception: Any = None) -> float:
        self._sheet.reads += 1
        return self._sheet.numbers[self._place]

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        self._sheet.refuse()

    # A comparison that is used as a condition makes Pyomo write its terms into a message.
    __bool__ = __float__ = __int__ = __index__ = __round__ = __hash__ = _refuse
    __str__ = __repr__ = __reduce_ex__ = getname = to_string = _refuse

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def is_fixed(self) -> bool:
        return True

    def is_parameter_type(self) -> bool:
        return True

    def is_potentially_variable(self) -> bool:
        return False

    def _compute_polynomial_degree(self, result: Any) -> int:
        return 0


class StandIn:
    """Takes the place of a value, any use of which calls `_refuse`."""

    def _refuse(self) -> NoReturn:
        raise NotImplementedError

    def _used(self, *arguments: Any) -> NoReturn:
        self._refuse()

    __bool__ = __eq__ = __lt__ = __gt__ = __le__ = __ge__ = __int__ = __index__ = _used
    __add__ = __radd__ = __sub__ = __rsub__ = _used
    __str__ = __repr__ = __format__ = __getattr__ = _used
    __class__ = property(_used)

    def __hash__(self) -> int:
        self._refuse()

    def __deepcopy__(self, memo: Any) -> Self:
        return self


class _BlankLabel(StandIn):
    """A row's label, any use of which counts as looking at the row."""

    def __init__(self, sheet: _Sheet) -> None:
        self._sheet = sheet

    def _refuse(self) -> NoReturn:
        self._sheet.refuse()

    def __hash__(self) -> int:
        self._sheet.reads += 1
        return 0


class _Template:
    """A model that was built on blanks. Raises if `build` needs to know their values."""

    def __init__(self, declared: Declared, parameters: Mapping[str, Any], like: Rows) -> None:
        self._sheet = sheet = _Sheet()
        blanks = np.empty(like.values.size, dtype=object)
        for place in range(len(blanks)):
            blanks[place] = _Blank(sheet, place)
        row = replace(like, values=blanks.reshape(like.values.shape), labels=[_BlankLabel(sheet)])
        arguments = arguments_for(declared, row)
        sheet.reads = 0  # pandas has hashed the label
        self._built = build_from(declared, parameters, arguments)
        if sheet.reads:  # and `build` caught the error
            sheet.refuse()
        self._constant: dict[Hashable, Any] = {}

    def fill(self, row: Rows, names: Callable[[], Any]) -> Program:
        self._sheet.numbers = row.values.ravel().tolist()
        return program_of(Parts(self._built, (), self._remember), names)

    def _remember(self, key: Hashable, read: Callable[[], Any]) -> Any:
        """Read a part of the model anew only if it holds a blank."""
        if (known := self._constant.get(key)) is None:
            before, known = self._sheet.reads, read()
            if self._sheet.reads == before:
                self._constant[key] = known
        return known


class RowCompiler:
    """Compiles single rows, through a template where that has been shown to be exact.

    `build` could still tell a blank from a number by its type, and so skip a rule for high or low
    values. A row beyond the range of those that were compared is therefore always really built.
    """

    def __init__(self, declared: Declared, parameters: Mapping[str, Any]) -> None:
        self._declared, self._parameters = declared, parameters
        self._template: _Template | None = None
        self._form: object = None
        self._built = self._proofs = 0
        self._least: Any = np.inf
        self._most: Any = -np.inf

    def compile(self, row: Rows) -> Program:
        """Give the program of `row`, which holds just one."""
        declared, parameters, steps = self._declared, self._parameters, row.by_step[0]
        filled = self._fill(row)
        is_within = filled and (steps >= self._least).all() and (steps <= self._most).all()
        if filled and is_within and self._proofs >= _PROOFS:
            return filled
        program = compile_model(declared, parameters, row)
        self._built += 1
        if filled and filled.numbers() == program.numbers():
            self._proofs += 1
            self._least = np.minimum(self._least, steps.min(axis=0))
            self._most = np.maximum(self._most, steps.max(axis=0))
        elif filled:
            self._template = None
        return program

    def _fill(self, row: Rows) -> Program | None:
        form = row.columns, row.values.shape
        try:
            if self._built == _WORTH_IT:
                self._template, self._form = _Template(self._declared, self._parameters, row), form
            if not self._template or form != self._form:
                return None
            return self._template.fill(row, namer(self._declared, self._parameters, row, ()))
        except Exception:  # the real build says what is wrong, if anything is
            self._template = None
            return None
