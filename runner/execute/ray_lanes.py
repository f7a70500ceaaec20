"""The child process that keeps a Ray actor on each CPU, and gives each the same lanes of rows.

Problems and pieces go through it as bytes, so it imports no numerical code of the project's.
"""

from typing import Any

from runner.child import serve
from runner.execute.ray_driver import connect, describe_loss

_RETRIES = 2


class Worker:
    """The actor, which holds the problems and the rows."""

    def __init__(self, held: bytes) -> None:
        self._held: Any = held

    def run(self, piece: bytes) -> bytes:
        from runner.execute.spreader import run_piece

        self._held, answer = run_piece(self._held, piece)
        return answer


def main() -> None:
    """Take ("hold", bytes) or ("run", [(lane, piece), …]); answer "done", "lost" or "refused"."""
    messages, answer, folder = serve()
    address, most_cpus, packages = messages.get()
    connect(folder, answer, address, most_cpus, packages)
    import ray

    actor: Any = ray.remote(num_cpus=1, max_restarts=_RETRIES, max_task_retries=_RETRIES)(Worker)
    # An actor keeps its CPU, so one that had to wait for another actor's would wait for ever.
    free = int((ray.available_resources() if address else ray.cluster_resources()).get("CPU", 0))
    count = max(min(free, most_cpus or free), 1)
    held, workers = None, dict[int, Any]()
    while True:
        kind, subject = messages.get()
        if kind == "hold":
            while workers:
                ray.kill(workers.popitem()[1])
            held = ray.put(subject)
            continue
        for place in {lane % count for lane, _ in subject} - workers.keys():
            workers[place] = actor.remote(held)
        try:
            answer(("done", ray.get([workers[n % count].run.remote(each) for n, each in subject])))
        except Exception as error:
            answer(("lost", describe_loss(error)))


if __name__ == "__main__":
    main()
