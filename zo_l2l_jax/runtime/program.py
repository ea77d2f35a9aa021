"""Starting a program, running it in its folder, and saying in one line what went wrong."""

import contextlib
import errno
import io
import re
import sys
from collections.abc import Callable, Iterator

from absl import app, flags, logging
from ml_collections import ConfigDict

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.runtime.stopping import Stopped
from zo_l2l_jax.runtime.workdir import RESULTS, Workdir

Main = Callable[[ConfigDict, Workdir], None]
_RESUME = "Finished work is saved: the same command resumes."
_HELP = re.compile(r"--?(h|\?|help|helpshort|helpfull|helpxml)")


def start(program: Callable[[], None], argv: list[str] | None = None) -> None:
    """Parses the flags and calls `program`. Help lists its module's flags, and exits with 0."""
    asked = {match[1] for each in (argv or sys.argv)[1:] if (match := _HELP.fullmatch(each))}
    if "helpxml" in asked:
        flags.FLAGS.write_help_in_xml_format(sys.stdout)
        sys.exit(0)
    if "helpfull" in asked:
        app.usage(writeto_stdout=True, exitcode=0)
    if asked:
        own_flags = flags.FLAGS.module_help(sys.modules[program.__module__])
        print(sys.modules["__main__"].__doc__, *own_flags.splitlines()[2:], sep="\n")
        sys.exit(0)

    def main(arguments: list[str]) -> None:
        logging.set_verbosity(logging.WARNING)
        if isinstance(sys.stdout, io.TextIOWrapper):  # A pipe's encoding may lack a name's letters.
            sys.stdout.reconfigure(errors="backslashreplace")
        with one_line_errors():
            if arguments[1:]:
                raise InputError(f"Unexpected argument '{arguments[1]}'. See --help.")
            program()

    app.run(main, argv)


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
