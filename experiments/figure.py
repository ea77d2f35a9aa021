"""Makes one figure of the paper: `python -m experiments.figure --config=binary`."""

from ml_collections import ConfigDict

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.runtime.workdir import Workdir

from .analyses import curves, dimension, probability, similarity, sweep, szvr, trace, variance
from .runtime.launch import launch

_ANALYSES = {
    module.__name__.rpartition(".")[2]: module.run
    for module in (curves, dimension, probability, similarity, sweep, szvr, trace, variance)
}


def main(config: ConfigDict, workdir: Workdir) -> None:
    if config.analysis not in _ANALYSES:
        raise InputError(f"No analysis '{config.analysis}'. Choose from {', '.join(_ANALYSES)}.")
    workdir.write_results(_ANALYSES[config.analysis](config, workdir))


if __name__ == "__main__":
    launch(main)
