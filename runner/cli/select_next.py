"""What `runner.select` does for --next, --tree and --lattice: read → learn → build → write."""

from dataclasses import dataclass
from itertools import accumulate
from operator import mul
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evaluation.variants import load_variants
from methods import Analogs, InputError, Lattice, Tree
from methods.analogs import DEFAULT_METHOD, MOST_NODES
from methods.arrays import Matrix
from methods.conditional.options import AnalogOptions
from methods.conditional.tree import MEANINGS
from methods.data.calendar import time_texts
from methods.errors import unknown, validated
from methods.pipeline import resolve_method
from runner.cli.select_files import SelectFlags, refuse
from runner.cli.terminal import note, prints_as_notes, waiting
from runner.files.atomic import write_files
from runner.files.exports.trees import check_msp_size, msp_lattice, nodes_csv, paths_csv
from runner.files.reading.table import read_data
from runner.plan.problems import with_solver

_FORMATS = "csv", "msp"
_FOR_WHOLE_HISTORY = (
    *("per_variant", "inputs", "gap_interval", "cpus", "address", "segments", "apply"),
    *("investment_periods", "year", "assignment", "preview"),
)
_ARGUMENTS = {"self", "recent", "size", "branching", "nodes", "method", "horizon", "problem"}
_MOST_COMPARED = 50_000  # values a path, beyond which the history's paths take gigabytes


@dataclass(frozen=True, kw_only=True)
class NextFlags:
    """The flags that ask for what comes next."""

    next: bool
    tree: list[Any] | None
    lattice: list[Any] | None
    horizon: int | None
    conditioning: dict[str, Any]
    """The flags that were given for `AnalogOptions`."""

    @property
    def asked(self) -> str | None:
        """The flag that says what to build, if there is one."""
        given = {"--tree": self.tree, "--lattice": self.lattice, "--next": self.next}
        return next((name for name, value in given.items() if value), None)

    def check_unused(self) -> None:
        refuse(_typed(self.conditioning), "needs --next, --tree or --lattice")


def _typed(options: dict[str, Any]) -> dict[str, bool]:
    return {f"no_{name}" if value is False else name: True for name, value in options.items()}


def select_next(flags: SelectFlags, wanted: NextFlags) -> None:
    """Do what the flags ask. Nothing is written until every output has been made."""
    method = flags.method_name if flags.method or flags.problem else DEFAULT_METHOD
    _check(flags, wanted, method)
    table = read_data(flags.files, flags.reading, keep_gaps=True)
    note(table.summary)
    if table.weights is not None:
        raise InputError(f"{wanted.asked} weights the rows itself, so they cannot have weights.")
    if flags.reading.prices and wanted.horizon:
        note(f"With {wanted.asked}, --horizon counts the stages ahead. Each return spans one row.")
    frame = table.frame
    with waiting("Learning and choosing"), prints_as_notes():
        choosing = {"seed": flags.seed} | flags.options
        if flags.problem:
            parameters = with_solver(flags.parameters, flags.solving)
            variants = load_variants(flags.problem, parameters, Path())
            choosing["problem"] = [each.problem for each in variants]
        settings = flags.cutting | wanted.conditioning
        analogs = Analogs(frame, flags.period_length, seed=flags.seed, **settings)
        graph = _build(analogs, frame, flags.size, wanted, method, choosing)
        files = _files(flags, wanted, graph, analogs, frame)
    write_files(files)


def _check(flags: SelectFlags, wanted: NextFlags, method: str) -> None:
    """Refuse flags that contradict each other, or that would be ignored."""
    unused = {name: getattr(flags, name) for name in _FOR_WHOLE_HISTORY}
    unused["input"] = unused.pop("inputs")
    unused |= {
        name: unused[name] is not None for name in ("segments", "investment_periods", "year")
    }
    unused |= {"region": flags.region != "REG1"} | _typed(flags.batching)
    unused |= _typed({k: v for k, v in flags.cutting.items() if k not in ("utc", "start_hour")})
    unused |= {name: name in flags.options for name in ("tolerance", "include", "keep_means")}
    for sizes in filter(None, (wanted.tree, wanted.lattice)):
        if not all(isinstance(each, int) and each > 0 for each in sizes):
            raise InputError(f"{wanted.asked} takes whole numbers above 0, such as 4,3,2.")
    if wanted.asked != "--next":
        unused |= {"size": flags.size is not None, "lattice": wanted.tree and wanted.lattice}
    elif flags.size is None and not any(unused.values()):
        raise InputError("say how many scenarios to choose, as in --next --size 10.")
    refuse(unused, f"cannot go with {wanted.asked}")
    _check_settings(flags, wanted, method)


def _check_settings(flags: SelectFlags, wanted: NextFlags, method: str) -> None:
    if flags.has_network:
        raise InputError(f"{wanted.asked} needs a table of data, and not a network.")
    if flags.layout not in _FORMATS:
        raise InputError(f"with {wanted.asked}: {unknown('format', flags.layout, _FORMATS)}")
    if flags.layout == "msp" and not wanted.lattice:
        counts = list(accumulate(wanted.tree or [max(flags.size or 1, 1)], mul))
        check_msp_size(counts + counts[-1:] * (min(wanted.horizon or 0, MOST_NODES) - len(counts)))
    if not flags.period_length:
        refuse(_typed(flags.cutting), "needs --period")
    for name in sorted(flags.options.keys() & _ARGUMENTS):
        raise InputError(f'--option is for the method, which has no "{name}".')
    validated(AnalogOptions, wanted.conditioning, "what comes next")
    flags.check_problem()
    if flags.problem and not resolve_method(method).uses_problem:
        raise InputError(
            f"with {wanted.asked}, --problem needs a method that uses it, not {method}."
        )
    flags.check_paths()


def _build(
    analogs: Analogs,
    frame: pd.DataFrame,
    size: Any,
    wanted: NextFlags,
    method: str,
    choosing: dict[str, Any],
) -> Tree | Lattice:
    """Build what was asked for, and say what it is."""
    graph: Tree | Lattice
    ending = ""
    if wanted.tree:
        graph = analogs.tree(frame, wanted.tree, method, horizon=wanted.horizon, **choosing)
        what = f"a tree of {len(graph):,} nodes and {len(graph.paths):,} paths"
    elif wanted.lattice:
        graph = analogs.lattice(frame, wanted.lattice, method, horizon=wanted.horizon, **choosing)
        what = f"a lattice of {len(graph):,} nodes"
    else:
        horizon = 1 if wanted.horizon is None else wanted.horizon
        chosen = analogs.select(frame, size, method, horizon=horizon, **choosing)
        graph, what = chosen.tree, f"{size} scenario{'s' * (size > 1)}"
        ending = " The time limit ended the search." * (chosen.status != "ok")
    for each in analogs.notes:
        note(each)
    stages, unit = graph.stages[-1], "period" if graph.values.shape[1] > 1 else "row"
    span = f"{stages} {unit}s" if stages > 1 else unit
    when = f"after {graph.label_texts()[0]}"
    if graph.times is not None:
        when = f"from {time_texts(graph.times[1:2])[0]}"
    note(f"Chose {what} for the {span} {when}, by {method}.{ending}")
    note(MEANINGS[graph.kind])
    return graph


def _files(
    flags: SelectFlags,
    wanted: NextFlags,
    graph: Tree | Lattice,
    analogs: Analogs,
    frame: pd.DataFrame,
) -> dict[Path | None, bytes]:
    files: dict[Path | None, bytes] = {}
    fan = graph if wanted.asked == "--next" and isinstance(graph, Tree) else None
    if wanted.tree and isinstance(graph, Tree):
        _tell_distance(graph, _history_paths(analogs, frame, graph))
    if flags.plot:
        from evaluation.figures import render  # imports matplotlib, so only now
        from evaluation.figures.fan import plot_fan
        from evaluation.figures.tree import plot_tree

        if fan:
            figure = plot_fan(fan, _latest(frame, fan), _history_paths(analogs, frame, fan))
        else:
            figure = plot_tree(graph)
        kind: Any = flags.plot.suffix[1:].lower()
        files[flags.plot] = render(figure, kind, dpi=150)
    if flags.save:
        files[flags.save] = graph.to_json().encode()
    if flags.layout == "msp":
        return files | {flags.out: msp_lattice(graph)}
    return files | {flags.out: paths_csv(fan) if fan else nodes_csv(graph)}


def _history_paths(analogs: Analogs, frame: pd.DataFrame, tree: Tree) -> Tree | None:
    horizon = int(tree.stages[-1])
    is_small = horizon * tree.values[0].size <= _MOST_COMPARED
    return analogs.paths(frame, horizon) if is_small else None


def _tell_distance(tree: Tree, paths: Tree | None) -> None:
    if paths is None:
        note("The paths are too long for their nested distance from the history's to be measured.")
        return
    note(
        f"Nested distance from the history's {len(paths.paths):,} weighted paths: "
        f"{tree.nested_distance(paths):.4g} standard deviations."
    )


def _latest(frame: pd.DataFrame, fan: Tree) -> Matrix:
    """The steps up to the present, as far back as they are evenly spaced."""
    own = frame[list(fan.columns)]
    end = np.flatnonzero(own.notna().any(axis=1))[-1] + 1
    own = own.iloc[:end].tail(max(2 * fan.stages[-1] * fan.values.shape[1], 24))
    if fan.times is not None and len(own) > 1 and isinstance(own.index[0], pd.Timestamp):
        gaps = np.diff([time.timestamp() for time in own.index])
        own = own.iloc[np.flatnonzero(np.append(True, gaps > 1.5 * np.median(gaps)))[-1] :]
    return own.to_numpy(float)
