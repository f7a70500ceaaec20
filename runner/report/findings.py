"""What a report is made from, and the words that it uses for how decisions were judged."""

import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import WeakKeyDictionary

import pandas as pd

from methods.problem import Sense

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Result = TypeVar("_Result")
Plot = Callable[[pd.DataFrame, pd.DataFrame, str], "Figure | None"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Findings:
    """An experiment's tables, with what a reader must know to interpret them.

    A *case* is a `dataset`, `fold` and `dimension`, and every table has these columns. A `series`
    is a method's label with its varied options: the thing that is ranked.
    """

    name: str = ""
    description: str = ""
    facts: Mapping[str, str] = field(default_factory=dict)
    """How the experiment was made: the data, its hash, the problem, versions, the command."""
    generated_data: bool = False
    sets: pd.DataFrame
    """The rows of `sets.csv`."""
    results: pd.DataFrame
    """The rows of `results.csv`.

    Where `infeasible_share`, an optional column, is above 0, `out_of_sample` is NaN and the
    error is infinite.
    """
    optima: pd.DataFrame = field(default_factory=pd.DataFrame)
    """A row per case and variant that was solved in full, with `optimum` and its metrics."""
    cases: pd.DataFrame = field(default_factory=pd.DataFrame)
    """A row per case, with the `_first`, `_last` and `_rows` of its `train` and `test` spans."""
    variant_columns: tuple[str, ...]
    """The problem's parameters that tell its variants apart, such as `risk_weight`."""
    metric_columns: tuple[str, ...] = ()
    """The problem's own metrics among the columns of `results` and `optima`."""
    given_series: frozenset[str] = frozenset()
    """The series that are the user's own sets, each of one size."""
    plot: Plot = lambda *_: None
    """The problem's own figure of some `results` beside their `optima`, under a title.

    The figure's label (`Figure.set_label`), if any, joins its caption.
    """
    guarded: Callable[..., Any] = operator.call
    """The way to call a function that runs `plot`, such that the user's code can do no harm."""
    sense: Sense = "max"
    problems: Mapping[str, tuple[Sense, Plot]] = field(default_factory=dict)
    """With several problems, the `sense` and `plot` of each value of the column `problem`."""
    decision: Callable[[Mapping[Any, Any]], Mapping[str, float]] = lambda _: {}
    """A function for the parts of the decision of a row of `results` or `optima`."""
    against_best_found: bool = False
    """Whether to rank by `gap_to_best_found`, since the full problem was not solved."""
    error_tolerance: float | None = None
    """The error that is good enough, in the units of the objective; None for a default."""
    holdout: str = ""
    """A sentence about the spans; empty if sets are judged on the rows that they came from."""

    @property
    def rolling(self) -> bool:
        """Whether the sweep is a rolling backtest, whose `optimum` is perfect foresight."""
        return {"nominal_coverage", "conditioned"} <= set(self.sets)

    @property
    def infeasible(self) -> "pd.Series[bool]":
        """Which rows of `results` hold a decision that is infeasible, or breaches a limit."""
        return self.results.reindex(columns=["infeasible_share"])["infeasible_share"] > 0

    def solver_gaps(self, column: str) -> "pd.Series[float]":
        """The values above 0 of `solver_gap` or `optimum_solver_gap`, which may be absent."""
        gaps = self.results.reindex(columns=[column])[column]
        return gaps[gaps > 0]

    @property
    def error_column(self) -> str:
        """The column of `results` that series are ranked by, which the report calls the error."""
        return "gap_to_best_found" if self.against_best_found else "discretization_error"

    @property
    def reference_column(self) -> str:
        """The column of `results` with the objective value that the error is measured from."""
        return "best_found" if self.against_best_found else "optimum"

    @property
    def measured(self) -> pd.DataFrame:
        """The rows of `results` that have an error."""
        return self.results.dropna(subset=self.error_column)

    @property
    def has_datasets(self) -> bool:
        """Whether there are several data sets."""
        return self.cases["dataset"].nunique() > 1

    @property
    def has_folds(self) -> bool:
        """Whether there are several folds."""
        return self.cases["fold"].nunique() > 1

    def only(self, **keys: Any) -> "Findings":
        """The findings of the cases with these keys, such as `dataset="oslo"`."""
        return replace(
            self,
            sets=rows_where(self.sets, keys),
            results=rows_where(self.results, keys),
            optima=rows_where(self.optima, keys),
            cases=rows_where(self.cases, keys),
        )

    def by_dataset(self) -> dict[str, "Findings"]:
        """The findings of each data set that has a measured error, in the order of `cases`."""
        parts = {name: self.only(dataset=name) for name in self.cases["dataset"].unique()}
        return {name: part for name, part in parts.items() if not part.measured.empty}

    def of_series(self, names: Collection[str]) -> "Findings":
        """The findings of these series alone."""
        sets, results = (each[each["series"].isin(names)] for each in (self.sets, self.results))
        return replace(self, sets=sets, results=results)

    def by_problem(self) -> dict[str, "Findings"]:
        """The findings of each problem, with its own sense and figure. A lone one is ""."""
        parts = {}
        for name, (sense, plot) in self.problems.items():
            results = rows_where(self.results, {"problem": name})
            optima = rows_where(self.optima, {"problem": name})
            others = [c for c in (*self.variant_columns, *self.metric_columns) if c in results]
            others = [c for c in others if results[c].isna().all()]
            part = replace(
                self,
                results=results.drop(columns=others),
                optima=optima.drop(columns=others, errors="ignore"),
                variant_columns=tuple(c for c in self.variant_columns if c not in others),
                sense=sense,
                plot=plot,
                problems={},
            )
            if not part.measured.empty:
                parts[name] = replace(part, sets=part._without_others_failures())
        return parts if self.problems else {"": self}

    def by_unit(self) -> Iterator[tuple[str, "Findings"]]:
        """Yield the name and findings of each data set and problem, whose values share a unit."""
        for problem, of_problem in self.by_problem().items():
            for dataset, part in of_problem.by_dataset().items():
                yield ", ".join(filter(None, [dataset * self.has_datasets, problem])), part

    def _without_others_failures(self) -> pd.DataFrame:
        """The `sets`, where one that has every variant of `results` has not failed."""
        keys = ["series", "dataset", "fold", "dimension", "size", "seed"]
        solved = self.results.astype({"seed": "Int64"}).value_counts(keys, dropna=False)
        counts = self.sets[keys].merge(solved.reset_index(), how="left")["count"].to_numpy()
        variants = len(self.results.drop_duplicates(list(self.variant_columns)))
        whole = (self.sets["status"] == "failed") & (counts == variants)
        return self.sets.assign(status=self.sets["status"].mask(whole, "ok"))


def once(function: Callable[[Findings], _Result]) -> Callable[[Findings], _Result]:
    """Compute a function once for each `Findings`. Its callers must not change the result."""
    known: WeakKeyDictionary[Findings, _Result] = WeakKeyDictionary()

    @wraps(function)
    def remembering(findings: Findings) -> _Result:
        if findings not in known:
            known[findings] = function(findings)
        return known[findings]

    return remembering


def rows_where(table: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
    """The rows that have these values in these columns. NaN matches NaN."""
    for name, value in values.items():
        if not table.empty:
            table = table[table[name].isin([value])]
    return table


@dataclass(frozen=True)
class Wording:
    """The phrases of the page and its captions that depend on the experiment."""

    quantity: str
    """The full name of what series are ranked by."""
    error: str
    """The short name of the same."""
    judged_on: str
    case: str
    """The keys that tell cases apart, to begin a list: "fold, dimension"."""
    cases: str
    """The same in the plural."""


def choose_wording(findings: Findings) -> Wording:
    keys = ["data set"] * findings.has_datasets + ["fold"] * findings.has_folds + ["dimension"]
    gaps = findings.against_best_found
    quantity, error = "discretization error", "error"
    judged_on = "the later span" if findings.holdout else "all the data"
    if findings.rolling:
        quantity, error, judged_on = "loss against perfect foresight", "loss", "the held-out steps"
    return Wording(
        quantity="gap to the best decision found" if gaps else quantity,
        error="gap" if gaps else error,
        judged_on=judged_on,
        case=", ".join(keys),
        cases=", ".join(f"{key}s" for key in keys),
    )
