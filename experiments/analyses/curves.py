"""Loss curves of the config's optimizers: the ablation and the transfer."""

from typing import Any

from ml_collections import ConfigDict

from ..evaluation import comparison
from ..evaluation.problems import load_problems
from ..runtime.workdir import Workdir


def run(config: ConfigDict, workdir: Workdir) -> dict[str, Any]:
    problems = load_problems(config)
    return comparison.report(workdir, problems, comparison.run_all(config, workdir, problems))
