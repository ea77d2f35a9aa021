"""Makes every figure of the paper: `python -m experiments.reproduce --config=all`."""

import re

from ml_collections import ConfigDict

from zo_l2l_jax.runtime.program import run_in
from zo_l2l_jax.runtime.workdir import Workdir

from . import attack, figure
from .evaluation.problems import load_problems
from .runtime.config import load_config
from .runtime.launch import launch


def _load(config: ConfigDict, spec: str) -> ConfigDict:
    """A figure's config, with the seed and the data of the whole run."""
    loaded = load_config(spec)
    loaded.seed = config.seed
    if "data" in loaded:
        loaded.data.update({k: v for k, v in config.data[loaded.data.name].items() if v})
    return loaded


def main(config: ConfigDict, workdir: Workdir) -> None:
    jobs = [("attack", attack.main, spec, _load(config, spec)) for spec in config.attacks if spec]
    jobs += [("figure", figure.main, spec, _load(config, spec)) for spec in config.figures if spec]
    for *_, job_config in jobs:  # Missing data fails now, not an hour in.
        load_problems(job_config)

    folders = {}
    for program, job, spec, job_config in jobs:
        folders[spec] = re.sub(r"\W+", "-", spec)
        inner = Workdir(workdir.path / folders[spec], program, job_config)
        inner.chunks = workdir.chunks  # Figures share many runs.
        print(f"\n{spec}")
        # What a figure has computed is in the chunks, so making it again costs little.
        run_in(inner, job, job_config, overwrite=True)
    workdir.write_results({"folders": folders})


if __name__ == "__main__":
    launch(main)
