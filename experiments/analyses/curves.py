"""Loss curves of the config's optimizers: the ablation and the transfer."""

from typing import Any

from ml_collections import ConfigDict

from zo_l2l_jax.runtime.workdir import Workdir

from ..evaluation import comparison
from ..evaluation.problems import load_problems


def run(config: ConfigDict, workdir: Workdir) -> dict[str, Any]:
    problems = load_problems(config)
    return comparison.report(workdir, problems, comparison.run_all(config, workdir, problems))
