"""How a user declares a Pyomo model of one stage of a multi-stage problem."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from evaluation.user_models.limits import declares_limits
from evaluation.user_models.scenario_model import ScenarioModel
from methods import InputError

Amount = float | Mapping[Any, float] | Callable[[dict[str, Any]], Any]


@dataclass(frozen=True)
class State:
    """Something that one stage of a `StageModel` hands to the next, such as a stock.

    `initial` and `worth` are each a number, a dict by index for indexed variables, or a function
    that gives either from the dict of the model's parameters.

    Attributes:
        incoming: The name of the variable that holds it as the stage begins. Leave that unfixed.
        outgoing: The name of the variable that holds it as the stage ends, with the same index.
        initial: Its value before the first stage.
        worth: What a unit that is left after the last stage adds to a profit, or takes off a cost.

    Example:
        >>> State("before", "after", initial={"north": 5, "south": 2}, worth=10).worth
        10
    """

    incoming: str
    outgoing: str
    initial: Amount
    worth: Amount = 0.0

    def __post_init__(self) -> None:
        for name in self.incoming, self.outgoing:
            if not isinstance(name, str):
                raise InputError(
                    f'a State takes the names of variables, such as "stock", not {name!r}.'
                )


class StageModel(ScenarioModel):
    """A multi-stage model, written as the ordinary Pyomo model of a single stage.

    Args:
        build: `build(row, **parameters)`, as for `ScenarioModel`. The objective is the stage's own
            profit or cost. `row.attrs["time"]` is when the stage begins, or None without a clock.
            Seasons must go by that, since the row's label is the date that its values come from.
        states: A `State` under each name. A member of an indexed one is called "name[index]".
        **parameters: The defaults of `build`'s parameters, or a solver. A list makes variants.

    Example:
        >>> import numpy as np, pyomo.environ as pyo
        >>> from evaluation import load_problem
        >>> from methods import Tree
        >>> def build(row):
        ...     m = pyo.ConcreteModel()
        ...     m.before, m.after, m.buy = pyo.Var(), pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 9))
        ...     m.use = pyo.Constraint(expr=m.after == m.before + m.buy - 2)
        ...     m.cost = pyo.Objective(expr=row["price"] * m.buy)
        ...     return m
        >>> (problem,) = load_problem(StageModel(build, {"stock": State("before", "after", 0)}))
        >>> tree = Tree.path(np.array([[[1.0]], [[3.0]]]), ["May", "June"], ("price",))
        >>> problem.move(tree, {"stock": 0})
        Move(state={'stock': 2.0}, value=4.0, expected=4.0, gap=0.0)
    """

    def __init__(
        self, build: Callable[..., Any], states: Mapping[str, State], **parameters: Any
    ) -> None:
        pairs = states.items() if isinstance(states, Mapping) else ()
        if not pairs or not all(isinstance(n, str) and isinstance(s, State) for n, s in pairs):
            raise InputError(
                'StageModel needs at least one state, as in states={"stock": State("before", '
                '"after", initial=0)}.'
            )
        if declares_limits(parameters.get("limits")):
            raise InputError("a StageModel takes no chance or CVaR `limits`.")
        super().__init__(build, ())
        self.states, self.parameters = dict(states), self.parameters | parameters


def member_name(state: str, index: Hashable) -> str:
    """Give the name of a state's member. A variable without an index has the index None."""
    if index is None:
        return state
    return f"{state}[{','.join(map(str, index if isinstance(index, tuple) else [index]))}]"
