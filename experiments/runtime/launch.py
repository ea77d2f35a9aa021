"""The command line that every config-driven program shares."""

import inspect
import re
import sys
from pathlib import Path

from absl import flags
from ml_collections import ConfigDict

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import local_path
from zo_l2l_jax.runtime import devices
from zo_l2l_jax.runtime.program import Main, run_in, start
from zo_l2l_jax.runtime.stopping import ending_together
from zo_l2l_jax.runtime.workdir import Workdir, default_workdir

from .config import load_config, split_overrides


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
    start(lambda: _run(main, load_config(flags.FLAGS.config, overrides), flags.FLAGS), argv)


def _run(main: Main, config: ConfigDict, options: flags.FlagValues) -> None:
    folder = options.workdir and local_path(options.workdir)
    devices.configure_jax()
    if options.distributed or options.coordinator:
        if not folder:
            raise InputError("Several hosts need a folder that they all see. Give --workdir.")
        devices.join_hosts(options.coordinator, options.num_processes, options.process_id)
    program = Path(inspect.getfile(inspect.unwrap(main))).stem
    if folder:
        workdir = Workdir(folder, program, config)
    else:
        name = re.sub(r"\W+", "-", Path(options.config).name.replace(".py", ""))
        workdir = default_workdir(program, name, config)
    with ending_together():
        run_in(workdir, main, config, overwrite=options.overwrite)
