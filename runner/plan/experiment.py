"""An experiment as it is asked for: its settings, and a table for each of its problems."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from evaluation.grid import overridden
from evaluation.problems import PROBLEMS
from methods.errors import InputError, unknown
from methods.user_files import expand_home, names_file
from runner.plan.fields import DataSource, Rolling, Settings

NAMED = "the problem"
"""The key of the problem itself in its table, since a parameter may be called "name"."""

Tables = dict[str, dict[str, Any]]
"""Each problem with its parameters, by label. The label of [problem] is ""."""


def problem_tables(fields: dict[str, Any], usual: str, where: str) -> Tables:
    """Take the problems out of an experiment's fields. One that names none is the `usual`."""
    if "problems" not in fields:
        return {"": _table(fields.pop("problem", {}), usual)}
    if "problem" in fields:
        raise InputError(f"{where}: write either [problem] or tables [problems.NAME], not both.")
    return _labelled(fields.pop("problems"), where)


def chosen_problems(own: Tables, problem: Any, problems: Any) -> Tables:
    """The problems that the keywords ask for. A label or name of `own` keeps its table."""
    if isinstance(problem, Mapping) or (problem is not None and problems is not None):
        raise InputError("give either one problem as `problem`, or a dict of them as `problems`.")
    if problems is not None:
        tables = _labelled(problems, "`problems`")
        return {label: each | {NAMED: from_here(each[NAMED])} for label, each in tables.items()}
    if problem is None:
        return own
    if isinstance(problem, str) and problem and problem in own:
        return {problem: own[problem]}
    named = {
        k: each for k, each in own.items() if isinstance(problem, str) and each[NAMED] == problem
    }
    return {k: each | {NAMED: from_here(problem)} for k, each in (named or {"": {}}).items()}


def with_parameters(
    tables: Tables, parameters: Mapping[str, Any], solving: Mapping[str, Any]
) -> Tables:
    """Override parameters, which are named LABEL.NAME where there are several problems.

    The solver's settings go to the user's own problems, if there are any.
    """
    changes: Tables = {label: {} for label in tables}
    for key, value in parameters.items():
        label, name = problem_of(key, tables)
        changes[label][name] = value
    users = [label for label, table in tables.items() if str(table[NAMED]) not in PROBLEMS]
    return {
        label: with_solver(
            overridden(table, changes[label]), solving if label in (users or tables) else {}
        )
        for label, table in tables.items()
    }


def problem_of(key: str, tables: Tables) -> tuple[str, str]:
    """The label of the problem that a parameter's key is meant for, and its name there."""
    label, dot, name = str(key).rpartition(".")
    if label and label in tables:
        return label, name
    if len(tables) == 1:
        return next(iter(tables)), key
    if dot:
        raise unknown("problem", label, tables)
    example = f"{next(iter(tables))}.{key}"
    raise InputError(f"there are several problems, so say whose {key} is meant, as in {example}.")


def labels_for(source: DataSource, datasets: Mapping[str, DataSource], tables: Tables) -> list[str]:
    """The labels of a data set's problems: its own, or else those that no other claims."""
    if source.problem is not None:
        return [source.problem]
    claimed = {each.problem for each in datasets.values()}
    return [label for label in tables if label not in claimed] or list(tables)


def parameters_in(table: Mapping[str, Any]) -> dict[str, Any]:
    """A problem's table without the problem."""
    return {key: value for key, value in table.items() if key != NAMED}


def with_solver(parameters: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters with those of the `SOLVER_SETTINGS` that are set. Options add up."""
    new = {name: value for name, value in settings.items() if value is not None}
    options = [each.get("solver_options") for each in (parameters, new)]
    if all(isinstance(each, Mapping) for each in options):
        new["solver_options"] = {**parameters["solver_options"], **new["solver_options"]}
    return {**parameters, **new}


def from_here(reference: Any) -> Any:
    """Make the path of "FILE.py:NAME" absolute: a keyword's is relative to the working folder."""
    return str(expand_home(reference).absolute()) if names_file(reference) else reference


def _labelled(problems: Any, where: str) -> Tables:
    if isinstance(problems, list | tuple) and all(isinstance(each, str) for each in problems):
        problems = {each: each for each in problems}
    if not isinstance(problems, Mapping) or not problems or not all(map(str, problems)):
        raise InputError(f'{where}: give each problem a label, as in [problems.LABEL] name = "…".')
    return {str(label): _table(each, str(label)) for label, each in problems.items()}


def _table(value: Any, usual: str) -> dict[str, Any]:
    table = dict(value) if isinstance(value, Mapping) else {"name": value}
    return {NAMED: table.pop("name", usual), **table}


class Experiment(Settings, frozen=True):
    """All that is asked for, with the overrides applied. Paths are relative to `folder`."""

    folder: Path
    datasets: dict[str, DataSource]
    problems: Tables
    methods: Tables
    rolling: Rolling | None = None

    @property
    def problem(self) -> Any:
        """The problem as it was named. For several, their labels as text."""
        first, *others = self.problems.values()
        return ", ".join(self.problems) if others else first[NAMED]

    @property
    def parameters(self) -> dict[str, Any]:
        """The problem's parameters. Those of several are named LABEL.NAME."""
        return {
            f"{label}.{name}" if len(self.problems) > 1 else name: value
            for label, table in self.problems.items()
            for name, value in parameters_in(table).items()
        }

    def judges(self, label: str, source: DataSource) -> bool:
        """Whether the problem with this label is run on a data set."""
        return len(self.problems) == 1 or label in labels_for(source, self.datasets, self.problems)

    @property
    def seed_values(self) -> Sequence[int]:
        """The seeds, in ascending order."""
        return range(self.seeds) if isinstance(self.seeds, int) else self.seeds

    @property
    def seed_count(self) -> int:
        return self.seeds if isinstance(self.seeds, int) else len(self.seeds)

    @property
    def logged_as(self) -> str:
        """The name of its experiment in MLflow."""
        return self.mlflow_experiment or self.name

    def declared_files(self) -> list[Path]:
        """The files that `inputs` name, by path, by pattern or by their folder."""
        return find_files(self.inputs, self.folder)


def find_files(patterns: Iterable[Path], folder: Path) -> list[Path]:
    """The files that some `inputs` name from `folder`. Each must name at least one."""
    files = []
    for pattern in patterns:
        path = (folder / expand_home(pattern)).absolute()
        root = Path(path.anchor)
        found = [path] if path.exists() else root.glob(str(path.relative_to(root)))
        within = (file for each in found for file in (each.rglob("*") if each.is_dir() else [each]))
        if not (some := sorted(f for f in within if f.is_file() and "__pycache__" not in f.parts)):
            raise InputError(f"`inputs`: {path} names no file.")
        files += some
    return files
