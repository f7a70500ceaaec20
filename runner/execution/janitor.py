"""A process that waits for the driver to die, and then clears away its Ray.

After `kill -9`, Ray's agents would linger for a minute, and the private home for ever.
"""

import shutil
import sys
from contextlib import suppress

import psutil


def kill(processes: set[psutil.Process]) -> None:
    """psutil checks that an id still belongs to the same process."""
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def main(home: str, *ids: str) -> None:
    processes = set()
    for number in ids:
        with suppress(psutil.NoSuchProcess):
            processes.add(psutil.Process(int(number)))
    sys.stdin.read()  # ends when the driver does
    kill(processes)
    shutil.rmtree(home, ignore_errors=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
