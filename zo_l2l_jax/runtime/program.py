"""Running a program in its folder, and ending with a line that says what went wrong."""

import contextlib
import errno
import sys
from collections.abc import Callable, Iterator

from ml_collections import ConfigDict

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.runtime.stopping import Stopped
from zo_l2l_jax.runtime.workdir import RESULTS, Workdir

Main = Callable[[ConfigDict, Workdir], None]
_RESUME = "Finished work is saved: the same command resumes."


@contextlib.contextmanager
def one_line_errors() -> Iterator[None]:
    """Turns the failures that a user can act on into a line and an exit code."""
    try:
        yield
    except InputError as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            sys.exit(f"error: The disk is full, writing {error.filename}. Free space. {_RESUME}")
        if error.errno in (errno.EIO, errno.ESTALE, errno.ETIMEDOUT):
            where = error.filename or "the disk"
            sys.exit(f"error: {error.strerror}: {where}. This may pass. {_RESUME}")
        if error.filename is None:
            raise
        sys.exit(f"error: {error.strerror}: {error.filename}. Check the path and its permissions.")
    except (Stopped, KeyboardInterrupt) as stop:
        print(f"Stopped. {_RESUME}", file=sys.stderr)
        sys.exit(143 if isinstance(stop, Stopped) else 130)


def run_in(workdir: Workdir, main: Main, config: ConfigDict, *, overwrite: bool = False) -> None:
    """Runs or resumes `main`, unless the folder already holds its results."""
    with workdir.claim(overwrite=overwrite):
        if workdir.is_finished:
            print(f"{workdir.path / RESULTS} already holds this run. Pass --overwrite to redo it.")
            return
        main(config, workdir)
        if workdir.is_writer:
            print(f"Wrote {workdir.path}")
