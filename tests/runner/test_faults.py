"""Faults, made with real signals and limits on the sweep's own processes."""

import os
import random
import resource
import signal
import time
from contextlib import suppress

import psutil
import pytest

from tests.runner.commands import (
    SMALL,
    alive,
    assert_same_tables,
    busy_workers,
    call,
    computed,
    descendants,
    finish,
    runs,
    start,
    stored,
    table,
    wait_for,
)

ENDLESS = SMALL + "[methods.endless]\nmethod = 'sample-moments'\nsamples = 1_000_000_000_000\n"
KILLS = int(os.environ.get("DRIVER_KILLS", "2"))


def test_killing_the_driver_at_random_loses_and_duplicates_nothing(experiment, tmp_path):
    arguments = experiment(), "--seeds", 6 * KILLS, "--cpus", 1, "--out"
    out, moments, kept = tmp_path / "out", random.Random(0), stored(tmp_path / "out")
    for kill in range(KILLS):
        sweep = start("sweep", *arguments, out)
        if kill % 3:  # in the thick of the work; otherwise, during start-up
            target = sum(map(len, kept.values())) + moments.randrange(1, 30)
            wait_for(lambda n=target: sum(map(len, stored(out).values())) >= n)
        else:
            time.sleep(moments.uniform(1, 6))
        children = descendants(sweep)
        sweep.kill()
        finish(sweep, -signal.SIGKILL)
        wait_for(lambda processes=children: not alive(processes))
        before, kept = kept, stored(out)
        assert all(kept[kind][: len(lines)] == lines for kind, lines in before.items())
    call("sweep", *arguments, out, "--in-process")
    computed(arguments[0], tmp_path / "calm", seeds=6 * KILLS)
    assert_same_tables(out, tmp_path / "calm")
    assert len(stored(out)["sets"]) == len(table(out, "sets")) == len(runs(out)) - 1


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="needs Linux's rlimit")
def test_a_full_disk_stops_cleanly_and_a_rerun_completes(experiment, swept, tmp_path):
    out = tmp_path / "out"
    sweep = start("sweep", experiment(), "--out", out, "--cpus", 1)
    wait_for(lambda: busy_workers(descendants(sweep)))
    # Past this size the driver's writes fail as on a full disk, midway through the plots.
    psutil.Process(sweep.pid).rlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))
    assert "run the same command again" in finish(sweep, status=1).stderr
    assert "damaged" not in call("sweep", experiment(), "--out", out, "--in-process").stderr
    assert_same_tables(out, swept[0])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_a_mip_and_leaves_no_process(experiment, tmp_path, number):
    mip = "[methods.moment-mip]\nwarm_start = false\ntime_limit = 3000\n"
    path, out = experiment(SMALL.replace("[4, 8]", "[20]") + mip), tmp_path / "out"
    sweep = start("sweep", path, "--out", out, "--cpus", 2, start_new_session=True)
    wait_for(lambda: len(stored(out)["sets"]) == 4)
    assert "another sweep is running" in call("sweep", path, "--out", out, status=2).stderr
    children = descendants(sweep)
    (os.killpg if number == signal.SIGINT else os.kill)(sweep.pid, number)  # as a terminal does
    assert "run the same command again to resume" in finish(sweep, 128 + number).stderr
    wait_for(lambda: not alive(children), seconds=5)


def test_a_killed_worker_costs_nothing(experiment, swept, tmp_path):
    sweep = start("sweep", experiment(), "--out", tmp_path / "out", "--cpus", 1)
    wait_for(lambda: busy_workers(descendants(sweep)))[0].kill()
    finish(sweep)
    assert_same_tables(tmp_path / "out", swept[0])


def test_a_job_whose_workers_keep_dying_is_given_up(experiment, tmp_path):
    flags = "--methods", "endless", "--sizes", 4, "--seeds", 1, "--cpus", 1
    sweep = start("sweep", experiment(ENDLESS), *flags, "--out", tmp_path / "out")
    wait_for(lambda: len(stored(tmp_path / "out")["optima"]) == 2)
    while sweep.poll() is None:
        with suppress(psutil.NoSuchProcess):
            for worker in busy_workers(descendants(sweep)):
                worker.kill()
        time.sleep(0.2)
    finish(sweep, status=1)
    assert "its worker was lost 3 times" in table(tmp_path / "out", "sets")["message"][0]


STUCK = """
import ctypes, pathlib
def pick(data, size, seed):
    if seed == 20:
        with open(pathlib.Path(__file__).with_name("starts"), "a") as log:
            log.write("once")
        ctypes.PyDLL(None).sleep(1000)  # native code that holds the interpreter
    return range(size)
"""


def test_a_stuck_job_is_killed_once_and_alone(experiment, tmp_path):
    (tmp_path / "stuck.py").write_text(STUCK)
    path = experiment(f"job_timeout = 4\n{SMALL}[methods.stuck]\nmethod = 'stuck.py:pick'")
    flags = "--methods", "stuck", "--sizes", 4, "--seeds", 40, "--no-track-sets", "--no-plots"
    call("sweep", path, *flags, "--out", tmp_path / "out", status=1)
    sets = table(tmp_path / "out", "sets")
    assert list(sets["status"]) == ["ok"] * 20 + ["failed"] + ["ok"] * 19
    assert "hard limit of 4 s" in sets["message"][20]
    assert (tmp_path / "starts").read_text() == "once"


def test_fail_fast_stops_at_a_job_that_times_out(experiment, tmp_path):
    path = experiment("job_timeout = 1\n" + ENDLESS)
    flags = "--methods", "endless", "--seeds", 1000, "--fail-fast", "--out", tmp_path / "out"
    assert "hard limit of 1 s" in call("sweep", path, *flags, "--cpus", 1, status=1).stderr
    assert len(stored(tmp_path / "out")["sets"]) == 1
