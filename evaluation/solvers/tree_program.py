"""The extensive form of a multi-stage model: a program for each node, linked by the states."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from evaluation.solvers.two_stage_program import Names, Program, Squares, side_by_side
from methods.arrays import Indices, Matrix, Vector


def over_tree(
    programs: Sequence[Program], parents: Indices, state: Vector, rewards: Matrix
) -> Program:
    """Give one program for a tree that begins in `state`. Its first stage is all of the root.

    Each of `programs` has the incoming and then the outgoing states as its first columns. There is
    an outcome for each node, and a last one that weighs the outgoing states by `rewards`, which is
    (nodes, states).
    """
    starts = np.cumsum([0, *(len(each.integer) for each in programs)])
    incoming = starts[:-1, None] + np.arange(len(state))
    outgoing, width = incoming + len(state), starts[-1]
    lower, upper = (np.concatenate([each.columns[side] for each in programs]) for side in (0, 1))
    lower[incoming[0]] = upper[incoming[0]] = state
    same = sparse.eye_array(width, format="csr")
    links = same[incoming[1:].ravel()] - same[outgoing[parents[1:]].ravel()]
    equal = np.zeros(links.shape[0])
    least, most = (np.concatenate([*(p.rows[side] for p in programs), equal]) for side in (0, 1))
    reward = sparse.csr_array(rewards.reshape(1, -1)) @ same[outgoing.ravel()]

    def names() -> Names:
        each = [program.names() for program in programs]
        handed = [f"that hands on {name}" for name in programs[0].first_stage[: len(state)]]
        return Names(
            [*(name for one in each for name in one.rows), *handed * (len(programs) - 1)],
            [name for one in each for name in one.columns],
            [name for one in each for name in one.outcomes],
        )

    return Program(
        tuple(map(str, range(starts[1]))),
        (lower, upper),
        np.concatenate([each.integer for each in programs]),
        sparse.vstack([side_by_side([each.matrix for each in programs]), links], format="csr"),
        (least, most),
        sparse.vstack([side_by_side([each.outcomes for each in programs]), reward], format="csr"),
        np.concatenate([*(each.constants for each in programs), [0]]),
        names,
        programs[0].sign,
        Squares.side_by_side(programs),
    )
