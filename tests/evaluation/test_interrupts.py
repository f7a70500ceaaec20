"""Ctrl-C reaches the caller while HiGHS works."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

SCRIPT = """
import sys, threading, time
import numpy as np
from evaluation import load_problem
from methods import Rows, select
from tests.evaluation.test_model_fidelity import HARD

def announce():
    while not any(each.name == "HiGHS" for each in threading.enumerate()):
        time.sleep(0.01)
    print("solving", flush=True)

threading.Thread(target=announce, daemon=True).start()
points = np.random.default_rng(0).normal(size=(100, 6))
try:
    {call}
except KeyboardInterrupt:
    print("interrupted", flush=True)
    sys.exit(130)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    "call",
    [
        "select(points, 10, 'moment-mip', warm_start=False, time_limit=100)",
        "select(points, 13, 'wasserstein-mip', probabilities='equal', time_limit=100)",
        "load_problem(HARD)[0].solve(Rows.of(points[:2]))",
    ],
)
def test_ctrl_c_during_highs_is_a_prompt_keyboard_interrupt(call):
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT.format(call=call)],
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell may ignore it
    ) as process:
        try:
            assert process.stdout.readline() == "solving\n"
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            sent = time.monotonic()
            assert process.stdout.readline() == "interrupted\n"
            assert time.monotonic() - sent < 3
            assert (process.wait(30), process.stderr.read()) == (130, "")
        finally:
            process.kill()
