"""Ending a run on every host at once: on SIGTERM, with the work in hand saved, or on an error.

Hosts exchange their status whenever they meet, so they must all meet at the same places.
"""

import contextlib
import dataclasses
import signal
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from zo_l2l_jax.core.errors import InputError


class Stopped(Exception):
    """The run was told to stop, and has saved its progress."""


class OtherHostFailed(InputError):
    """Another process met an error, which it reports itself."""


@dataclasses.dataclass
class _Sigterm:
    is_received: bool = False
    is_deferred: bool = False


_SIGTERM = _Sigterm()


def note_sigterm() -> Any:
    """From now on SIGTERM ends the run when the hosts next meet. Returns the earlier handler."""
    return signal.signal(signal.SIGTERM, lambda *_: setattr(_SIGTERM, "is_received", True))


def on_any_host(condition: bool) -> bool:
    """Meets the hosts and says whether `condition` holds in any, so that all branch alike."""
    conditions, sigterms, failures = _exchange(condition, has_failed=False)
    if failures.any():
        raise OtherHostFailed(f"Process {failures.argmax()} ended the run. Its output says why.")
    if sigterms.any() and not _SIGTERM.is_deferred:
        _SIGTERM.is_received = False
        raise Stopped
    return bool(conditions.any())


def meet_hosts() -> None:
    """Waits for the other hosts, and ends the run if one has failed or was told to stop."""
    on_any_host(False)


@contextlib.contextmanager
def deferred_sigterm(*, enabled: bool = True) -> Iterator[Callable[[], bool]]:
    """Yields a function that says whether any host has received SIGTERM."""
    if not enabled:
        yield lambda: False
        return
    previous, was_deferred = note_sigterm(), _SIGTERM.is_deferred
    _SIGTERM.is_deferred = True
    try:
        yield lambda: on_any_host(_SIGTERM.is_received)
    except BaseException:
        _SIGTERM.is_received = False
        raise
    finally:
        _SIGTERM.is_deferred = was_deferred
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)
    meet_hosts()  # A signal may have come since the last question.


@contextlib.contextmanager
def ending_together() -> Iterator[None]:
    """Tells the other hosts of this one's error, so that they do not wait for it in vain."""
    try:
        yield
    except OtherHostFailed:
        raise
    except (InputError, OSError):
        _exchange(False, has_failed=True)
        raise
    meet_hosts()


def _exchange(condition: bool, *, has_failed: bool) -> np.ndarray:
    """Three rows, with a column for each host."""
    status = np.array([condition, _SIGTERM.is_received, has_failed], bool)
    if jax.process_count() == 1:
        return status[:, None]
    return np.asarray(multihost_utils.process_allgather(status)).T
