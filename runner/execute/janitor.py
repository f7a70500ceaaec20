"""A process that waits for the driver to die, and then clears away its Ray.

After `kill -9`, Ray's agents would linger for a minute, and the private home for ever.
"""

import select
import shutil
import sys
import time
from contextlib import suppress

import psutil

_PATIENCE = 3.5  # seconds; a stop must take less than five
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 5  # seconds; nearly all processes start early


def kill(processes: set[psutil.Process]) -> None:
    """psutil checks that an id still belongs to the same process."""
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    # Ray's workers have a low priority, so on a busy machine even their end takes a while.
    deadline = time.monotonic() + _PATIENCE
    while any(map(_lives, processes)) and time.monotonic() < deadline:
        time.sleep(0.02)


def _lives(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def descendants(process: psutil.Process) -> set[psutil.Process]:
    return set(process.children(recursive=True))


def main(home: str, driver_id: str) -> None:
    """Standard input ends with the driver. By then, its processes are no longer its children."""
    processes, pause = set(), _FIRST_PAUSE
    with suppress(psutil.NoSuchProcess):
        driver = psutil.Process(int(driver_id))
        while not select.select([sys.stdin], [], [], pause)[0]:
            processes |= descendants(driver)
            pause = min(1.01 * pause, _LONGEST_PAUSE)
    kill(processes - {psutil.Process()})
    shutil.rmtree(home, ignore_errors=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
