"""`attack`: its arguments, and what it does with them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import jax.numpy as jnp
from numpy.typing import ArrayLike

from zo_l2l_jax.attacks.pipeline import run_stages
from zo_l2l_jax.attacks.result import AttackResult
from zo_l2l_jax.attacks.setup.arrays import as_array, unpack_dataset
from zo_l2l_jax.attacks.setup.gradients import with_surrogate
from zo_l2l_jax.attacks.setup.options import AttackOptions
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.core.trees import is_traced
from zo_l2l_jax.models.gpu_memory import sparing_the_gpu
from zo_l2l_jax.models.kinds import adapt
from zo_l2l_jax.models.model import wants_compiling


def attack(
    predict: Any,
    images: Any,
    labels: Any = None,
    *,
    max_queries: int = 4200,
    optimizer: Optimizer | None = None,
    bounds: tuple[ArrayLike, ArrayLike] | Any = None,
    seed: int = 0,
    targets: Any = None,
    norm: str | None = None,
    epsilon: float | Sequence[float] | None = None,
    surrogate: Any = None,
    feedback: str | None = None,
    starts: Any = None,
    fixed: Any = None,
    rules: Mapping[Any, Mapping[str, Any]] | None = None,
    stop_at: float | None = None,
    distortion_weight: float = 0.1,
    preprocess: Callable[[Any], Any] | None = None,
    output: str | int | None = None,
    single_score: str | None = None,
    layout: str | None = None,
    batch_size: int | None = None,
    compiled: bool | None = None,
    chunk_size: int | None = None,
    first_index: int = 0,
    progress: bool = False,
) -> AttackResult:
    """Searches for the least change to each image that fools a classifier, from its answers alone.

    It is for models that you own or may test. Fooled means that the model's decision changed: the
    one that it states, if it does, and else its largest score.

    Args:
      predict: maps a batch to logits, log-probabilities or probabilities, to one label a row, or
        to a few classes and their scores. A JAX function, any Python callable, a PyTorch module, a
        scikit-learn estimator, the path of an ONNX file, or "hf:" and the name or folder of a hub
        model. It gets images in the dtype, layout and range of `images`, inside the bounds. For a
        hub model, pictures of another size are first resized to its own.
      images: a batch of images or of feature vectors; one image alone if `labels` is one integer.
        Or a PyTorch `Dataset` or `DataLoader`, which may bring its labels, or a DataFrame.
      labels: class indices or one-hot rows, or classes as the model names them. By default its
        own predictions.
      max_queries: the most rows that the model is given for each image and radius, checks
        included.
      optimizer: by default `pretrained("portfolio")` with an `epsilon`, else "min_distortion";
        by labels, "boundary_walk" or "tabular". A minimizer is given the paper's loss,
        `max(margin, 0) + distortion_weight * distortion`.
      bounds: `(low, high)`, each a number, one per channel, or an array like one image. By
        default 0..255 for uint8 and 0..1 for floats. For a table, each column's own range; or
        `{column: (low, high)}`, or a larger DataFrame that shows the ranges and categories.
      seed: image `i` draws from `fold_in(key(seed), first_index + i)`.
      targets: the class that each image is to be taken for, or one for all. By default any.
      norm: "l1", "l2" or "linf"; by default the optimizer's own, else "l2" by labels and "l1"
        by scores. Distortion is this norm of the change, as a share of the bounds' range.
      epsilon: the most distortion that counts as a success, which then ends the image's search.
        By default the optimizer's own; without any, the least distortion is sought. Several
        radii give `AttackResult.curve`: each is searched, from the smallest, until one succeeds.
      surrogate: a model of your own whose gradients propose queries within `epsilon`: a JAX
        function or a PyTorch module that takes the same batches as floats, or a hub model's name.
        "self" takes the gradients of `predict` itself, which makes the attack a white-box one.
      feedback: "scores" or "labels": what the search uses. By default scores, while there are any
        and they tell something; for a table, labels. Scores that contradict the model's own
        decision always give way to labels.
      starts: inputs of other classes, or of the target's, from which a search by labels can start:
        one for each image, or any number. By default the rest of `images`, if the attack is
        targeted or they are no pictures.
      fixed: the columns of a table that must not change.
      rules: what every query about a table obeys, as `{column: {key: value}}`. A "direction" is
        "up" or "down", a change is a multiple of a "step", a "cost" multiplies its share of the
        distortion, and "derive" is a function that computes the column from a DataFrame. Under a
        new name, "one_hot" lists a group's columns, which may all be 0 if "drop_first" is true.
      stop_at: ends an image's search at this distortion or less; `math.inf` at its first success.
      distortion_weight: the paper's c. The learned attacker needs none.
      preprocess: applied to each batch on its way to `predict`, such as `lambda x: x / 255`.
      output: the name or position of the scores, if the model has several outputs.
      single_score: "probability" (of class 1) or "logit", for a model that returns one number an
        image. By default a few queries tell. Given, it admits a declared regressor too.
      layout: "NHWC" or "NCHW", if the shape of `images` does not show it.
      batch_size: the only batch size that `predict` takes. Rows that fill a batch are queries too.
      compiled: whether to compile the search, model included. By default, if `images` is a JAX
        array or `predict` is jitted; otherwise `predict` is called with NumPy arrays.
      chunk_size: how many images are attacked side by side: their queries share a call of
        `predict` or, when compiled, a device. By default 1, or 16 for an attacker that asks for
        one point a step. Compiled, it is 1 on a CPU and else up to 64.
      first_index: the position of `images[0]` in a data set that is attacked in parts.
      progress: whether to show a progress bar.

    Returns:
      An `AttackResult`. An exception or Ctrl-C passes through, with the result so far as its
      attribute `attack_result`.

    Example:
      >>> import numpy as np, zo_l2l_jax as zo
      >>> def predict(x):  # Class 1 if the first feature is above 0.5.
      ...     return np.stack([0.5 - x[:, 0], x[:, 0] - 0.5], axis=1)
      >>> result = zo.attack(predict, np.full((1, 5), 0.25), [0], max_queries=500)
      >>> bool(result.success[0]), bool(result.images[0, 0] > 0.5)
      (True, True)
    """
    arguments = dict(locals())
    with sparing_the_gpu(not wants_compiling(predict, images, preprocess, compiled)):
        # Under jit even a sum of constants is traced. Under vmap and grad only the arguments are.
        if is_traced([jnp.add(0, 0), images, labels, targets, epsilon]):
            raise InputError(
                "zo.attack cannot run under jit, vmap or grad, since it checks the model's answers "
                "in Python. Inside your own JAX code, drive an attacker such as "
                "zo.pretrained('fixed_radius') with its ask and tell."
            )
        names = arguments.keys() & {field.name for field in fields(AttackOptions)}
        options = AttackOptions(**{name: arguments[name] for name in names})
        images, labels = unpack_dataset(images, labels)
        labels = None if labels is None else as_array(labels, "labels")
        targets = None if targets is None else as_array(targets, "targets")
        model = adapt(predict, output)
        return run_stages(model, images, labels, targets, with_surrogate(options, predict, model))
