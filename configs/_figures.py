"""What the figures' configs share. Each passes its variant on to the task's config."""

from ml_collections import ConfigDict

from . import binary, cifar10, mnist

_TASKS = {"mnist": mnist, "cifar10": cifar10, "binary": binary}


def task_config(variant: str, default_task: str = "mnist") -> ConfigDict:
    """The config of the task that `variant` names, at the variant's other words."""
    words = variant.split(",")
    task = next((word for word in words if word in _TASKS), default_task)
    return _TASKS[task].get_config(",".join(word for word in words if word != task))


def analysis_config(analysis: str, variant: str, num_images: int) -> ConfigDict:
    """The MNIST attack, with one trial on `num_images` unless at the paper's size."""
    config = mnist.get_config(variant)
    config.analysis = analysis
    if "paper" not in variant:
        config.num_images, config.num_trials = num_images, 1
    return config
