"""Putting off SIGTERM until the work in hand is saved."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils


class Stopped(Exception):
    """The run was told to stop, and has saved its progress."""


def on_any_host(condition: bool) -> bool:
    """Whether `condition` holds in any process, so that all take the same branch."""
    if jax.process_count() == 1:
        return condition
    return bool(multihost_utils.process_allgather(np.array(condition)).any())


@contextlib.contextmanager
def deferred_sigterm(*, enabled: bool = True) -> Iterator[Callable[[], bool]]:
    """Yields a function that says whether any host has received SIGTERM."""
    if not enabled:
        yield lambda: False
        return
    received = threading.Event()
    previous = signal.signal(signal.SIGTERM, lambda *_: received.set())
    try:
        yield lambda: on_any_host(received.is_set())
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)
