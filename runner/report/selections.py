"""The sets of a sweep on networks as saved selections, from which `--apply` rebuilds each."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from methods import PeriodSelection, Selection
from runner.files.networks import OF_A_SPAN
from runner.store.outputs import Outputs
from runner.store.results import Results, SetResult


def saved_selections(results: Results) -> dict[str, bytes]:
    """The file selections/SET_ID.json of each set of a network."""
    return {
        f"selections/{result.planned.id}.json": _selection(result).to_json().encode()
        for result in (results.each(distinct=True) if results.plan.has_networks else ())
        if result.record.get("indices") and result.planned.case.train.source
    }


def write_selections(out: Path, results: Results) -> None:
    Outputs(out).write(saved_selections(results))


def _selection(result: SetResult) -> PeriodSelection:
    from evaluation.networks.reduce import selection_of  # loads SciPy and HiGHS

    case, selector, record = result.planned.case, result.planned.series.selector, result.record
    indices, probabilities = np.array(record["indices"]), np.array(record["probabilities"])
    scenarios = selector.scenarios(case.train, indices, probabilities, record.get("assignment"))
    chosen = Selection(
        indices=indices,
        probabilities=probabilities,
        labels=list(scenarios.labels),
        method=selector.method.name,
        status=record["status"],
        bound=record["bound"],
    )
    notes = [OF_A_SPAN] if case.spans else []
    history = replace(case.dataset.history, rows=case.train, others=None, notes=notes)
    return selection_of(history, chosen, scenarios)
