"""The command line that every config-driven program shares."""

import contextlib
import errno
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from absl import app, flags, logging
from ml_collections import ConfigDict

from zo_l2l_jax.errors import InputError

from . import devices
from .config import load_config, split_overrides
from .stopping import Stopped
from .workdir import RESULTS, Workdir, default_workdir

Main = Callable[[ConfigDict, Workdir], None]
_RESUME = "Finished work is saved: the same command resumes."


def launch(main: Main) -> None:
    """Parses the command line, claims the output folder and calls `main(config, workdir)`."""
    flags.DEFINE_string("config", None, "A shipped config's name or a file; add :paper for size.")
    flags.DEFINE_string("workdir", None, "The output folder. By default a new one under runs/.")
    flags.DEFINE_bool("overwrite", False, "Start again over the run that the folder holds.")
    flags.DEFINE_bool("distributed", False, "Join the other hosts of a Slurm job or a TPU pod.")
    flags.DEFINE_string("coordinator", None, "host:port of process 0, to join hosts by hand.")
    flags.DEFINE_integer("num_processes", None, "With --coordinator: the number of processes.")
    flags.DEFINE_integer("process_id", None, "With --coordinator: this process's number.")
    flags.mark_flag_as_required("config")
    argv, overrides = split_overrides(sys.argv)

    def run(arguments: list[str]) -> None:
        logging.set_verbosity(logging.WARNING)
        with one_line_errors():
            if arguments[1:]:
                raise InputError(f"Unexpected argument '{arguments[1]}'. See --help.")
            _run(main, load_config(flags.FLAGS.config, overrides), flags.FLAGS)

    flags.adopt_module_key_flags(sys.modules[__name__])
    app.run(run, argv)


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


def _run(main: Main, config: ConfigDict, options: flags.FlagValues) -> None:
    devices.configure_jax()
    if options.distributed or options.coordinator:
        if not options.workdir:
            raise InputError("Several hosts need a folder that they all see. Give --workdir.")
        devices.join_hosts(options.coordinator, options.num_processes, options.process_id)
    program = Path(inspect.getfile(main)).stem
    if options.workdir:
        workdir = Workdir(Path(options.workdir), program, config)
    else:
        name = re.sub(r"\W+", "-", Path(options.config).name.replace(".py", ""))
        workdir = default_workdir(program, name, config)
    run_in(workdir, main, config, overwrite=options.overwrite)
