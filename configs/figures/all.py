"""Every figure, for experiments.reproduce. Variants, which combine:

paper: at the paper's size.
reference: MNIST's figures on the authors' victim and images.
"""

from ml_collections import ConfigDict

from ._common import parse_variant

_ANALYSES = ("similarity", "trace", "dimension", "variance", "probability", "szvr")


def get_config(variant: str = "") -> ConfigDict:
    words = parse_variant(variant, "paper", "reference")

    def on_mnist(name: str, *more: str) -> str:
        return f"{name}:{','.join([*more, *sorted(words)])}".rstrip(":")

    def elsewhere(name: str, *more: str) -> str:
        return f"{name}:{','.join([*more, *(words & {'paper'})])}".rstrip(":")

    config = ConfigDict()
    config.seed = 0
    config.data = {name: {"source": "", "dir": ""} for name in ("mnist", "cifar10")}
    config.attacks = (on_mnist("mnist"), elsewhere("mnist", "cheng"), elsewhere("cifar10"))
    config.figures = (
        elsewhere("binary"),
        elsewhere("sweep"),
        elsewhere("transfer", "binary"),
        elsewhere("transfer", "cifar10"),
        on_mnist("ablation", "mnist"),
        elsewhere("ablation", "binary"),
        elsewhere("ablation", "cifar10"),
        *map(on_mnist, _ANALYSES),
    )
    return config
