"""Starts Python programs as forks of a server that has imported the heavy libraries.

Importing takes longer than most programs that the tests run. A fork is a process of its own: it
starts JAX afresh, takes signals, and exits as any program does.
"""

import atexit
import functools
import gc
import importlib
import json
import os
import runpy
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax

import zo_l2l_jax

ROOT = Path(zo_l2l_jax.__file__).parents[1]
_HEAVY = ("matplotlib.figure", "orbax.checkpoint", "tensorboardX")
_TIMEOUT = 600


class Process:
    """`python -m module ...` or `python -c code ...`, with `settings` added to the environment.

    JAX is imported already, so it does not read its own variables again. It does read XLA_FLAGS.
    """

    def __init__(self, *arguments, cwd=ROOT, num_devices=1, settings=None):
        self._output = tempfile.NamedTemporaryFile("r", encoding="utf-8")  # noqa: SIM115
        self._code = None
        environment = {**os.environ, "JAX_NUM_CPU_DEVICES": str(num_devices), **(settings or {})}
        self._pid = _request("start", arguments, cwd, environment, self._output.name)

    def poll(self):
        """The exit code, or None while it runs."""
        if self._code is None:
            self._code = _request("poll", self._pid)
        return self._code

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self._pid, number)

    def wait_until(self, condition, pause=0.002):
        """Returns once `condition()` holds, which must be before the process ends."""
        deadline = time.monotonic() + _TIMEOUT
        while not condition():
            assert self.poll() is None or condition(), self._output.read()
            assert time.monotonic() < deadline
            time.sleep(pause)

    def finish(self, code=0):
        """Waits for this exit code, and returns all that was printed."""
        with self._output:
            try:
                self.wait_until(lambda: self.poll() is not None, pause=0.03)
            finally:
                self.send_signal(signal.SIGKILL)
            output = self._output.read()
        assert self._code == code, output
        return output


@functools.cache
def _server():
    command = [sys.executable, "-P", __file__]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    server = subprocess.Popen(command, env=environment, text=True, **pipes)
    atexit.register(server.communicate)
    return server


def _request(*request):
    print(json.dumps(request, default=str), file=_server().stdin, flush=True)
    return json.loads(_server().stdout.readline())


def _serve():
    """Answers requests until its input ends. In a fork, it runs the program instead."""
    gc.set_threshold(100_000, 20, 100)  # As in conftest.py.
    for name in _HEAVY:
        importlib.import_module(name)
    gc.freeze()  # A collection in a fork would copy every page.
    for verb, *details in map(json.loads, sys.stdin):
        if verb == "poll":
            has_ended, status = os.waitpid(*details, os.WNOHANG)
            answer = os.waitstatus_to_exitcode(status) if has_ended else None
        elif (answer := os.fork()) == 0:
            return _run(*details)
        print(json.dumps(answer), flush=True)


def _run(arguments, cwd, environment, output):
    written = os.open(output, os.O_WRONLY)
    for stream, file in enumerate([os.open(os.devnull, os.O_RDONLY), written, written]):
        os.dup2(file, stream)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    jax.config.update("jax_num_cpu_devices", int(environment["JAX_NUM_CPU_DEVICES"]))
    mode, *sys.argv = arguments
    if mode == "-m":
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    else:
        exec(sys.argv[0], {"__name__": "__main__"})


if __name__ == "__main__":
    _serve()
