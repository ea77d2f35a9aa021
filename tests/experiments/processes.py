"""Running the programs as a user would, on a problem small enough to take seconds."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
TINY = [
    "--config=binary",
    "--config.binary.dimension=4",
    "--config.binary.num_examples=50",
    "--config.num_steps=20",
]
AS_FOR_A_USER = {"XLA_FLAGS": "", "JAX_DISABLE_MOST_OPTIMIZATIONS": "0"}


def start(program, workdir, *flags, num_devices=1, settings=None):
    command = [sys.executable, "-m", f"experiments.{program}", f"--workdir={workdir}", *flags]
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": str(num_devices), **(settings or {})}
    environment["JAX_LOCAL_DEVICE_IDS"] = "0"  # So that JAX looks for no cluster.
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=ROOT, env=environment, **pipes)


def finish(process, code=0):
    """Waits for the exit code, and returns all that was printed."""
    try:
        output = "".join(process.communicate(timeout=300))
    finally:
        process.kill()
    assert process.returncode == code, output
    return output


def wait_for(process, folder, pattern):
    deadline = time.monotonic() + 300
    while not any(folder.glob(pattern)):
        assert process.poll() is None, finish(process)
        assert time.monotonic() < deadline
        time.sleep(0.002)


def results(workdir):
    return json.loads((workdir / "results.json").read_text())
