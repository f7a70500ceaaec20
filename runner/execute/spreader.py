"""Spread the rows of a search's evaluations over Ray, which runs in a child process."""

import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

from evaluation.user_code.bundle import Bundle, Footprint
from evaluation.user_code.inputs import Inputs, checksum, on_copy
from methods import InputError, NoSelectionError, Outcomes, Rows
from methods.binding import BoundProblem
from methods.user_files import PACKAGES, pickled_by_value
from methods.workers import Piece, RunPieces, Worker
from runner.child import Child, ChildEndedError
from runner.execute.executors import cluster_address
from runner.execute.jobs import describe_change, missing_file_advice


class RaySpreader:
    """A `Spreader`. Ray starts when it is first needed, and serves every search until `close`."""

    def __init__(self, address: str, most_cpus: int | None, declared: Sequence[Path] = ()) -> None:
        self._address, self._most_cpus = cluster_address(address), most_cpus
        self._declared = declared
        self._ray: Child | None = None
        self._checksum = cache(checksum)

    @contextmanager
    def __call__(self, problems: Sequence[BoundProblem], rows: Rows) -> Iterator[RunPieces]:
        worker = Worker([each.unbound for each in problems], rows)
        used = Footprint.of(filter(None, map(_inputs, worker.unbound)))
        files = Bundle.of(used, self._declared) if self._address else Bundle.of(Footprint(), [])
        pickled = pickled_by_value((worker, files), "the problem")
        if not self._ray:
            self._ray = Child("runner.execute.ray_driver")
            self._ray.send(("actors", self._address, self._most_cpus, list(map(str, PACKAGES))))
        self._ray.send(("hold", pickled))
        yield partial(self._run, worker.unbound)

    def close(self) -> None:
        if self._ray:
            self._ray.close()
            self._ray = None

    def _run(self, problems: Sequence[Any], pieces: Sequence[Piece]) -> list[Outcomes]:
        assert self._ray
        try:
            self._ray.send(("run", [(each.batch, pickle.dumps(each)) for each in pieces]))
            kind, subject = self._ray.receive()
        except ChildEndedError:
            raise OSError("the connection to Ray ended, as when its head node is lost") from None
        except KeyboardInterrupt:
            self.close()  # or its late answer would be taken for that of the next pieces
            raise
        if kind != "done":
            raise InputError(subject) if kind == "refused" else OSError(f"Ray failed: {subject}")
        pairs = zip(pieces, map(pickle.loads, subject), strict=True)
        return [self._checked(problems[piece.variant], *answer) for piece, answer in pairs]

    def _checked(self, problem: Any, result: Any, seen: dict[str, str | None]) -> Outcomes:
        """A worker's outcomes, unless it failed, or saw other files than this process has."""
        if inputs := _inputs(problem):
            for place, then in seen.items():
                if self._checksum(path := inputs.locate(place)) != then:
                    raise InputError(describe_change(path, then))
        if isinstance(result, Exception):
            raise result
        return result


def run_piece(held: Any, pickled: bytes) -> tuple[Any, bytes]:
    """The worker's end: return what it holds, now unpickled, and the answer for one piece."""
    if isinstance(held, bytes):
        held, files = pickle.loads(held)
        files.enter()
    piece: Piece = pickle.loads(pickled)
    problem = held.unbound[piece.variant]
    result: Outcomes | Exception
    try:
        result = held.run(piece)
    except (InputError, NoSelectionError) as error:
        result = type(error)(f"{error}{missing_file_advice(error) * on_copy()}")
    inputs = _inputs(problem)
    seen = (inputs.named if on_copy() else {}) | inputs.read if inputs else {}
    return held, pickle.dumps((result, seen))


def _inputs(problem: Any) -> Inputs | None:
    return getattr(getattr(problem, "code", None), "inputs", None)
