"""Running the programs as a user would, on a problem small enough to take seconds."""

import json
import signal

from tests.release.forking import Process

TINY = [
    "--config=binary",
    "--config.binary.dimension=4",
    "--config.binary.num_examples=50",
    "--config.num_steps=20",
]
AS_FOR_A_USER = {"XLA_FLAGS": "", "JAX_DISABLE_MOST_OPTIMIZATIONS": "0"}


def start(program, workdir, *flags, num_devices=1):
    command = ["-m", f"experiments.{program}", f"--workdir={workdir}", *flags]
    no_cluster = {"JAX_LOCAL_DEVICE_IDS": "0"}  # So that JAX looks for none.
    return Process(*command, num_devices=num_devices, settings=no_cluster)


def finish_all(processes, code=0):
    """Waits for hosts that depend on each other, and leaves none behind."""
    try:
        return [process.finish(code) for process in processes]
    finally:
        for process in processes:
            process.send_signal(signal.SIGKILL)


def results(workdir):
    return json.loads((workdir / "results.json").read_text())
