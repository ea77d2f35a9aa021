"""`attack`: checks the arguments, and takes the images through the search block by block."""

import collections
import functools
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from zo_l2l_jax.attacks import loops
from zo_l2l_jax.attacks.domain import infer_domain
from zo_l2l_jax.attacks.examiner import Case, Examiner
from zo_l2l_jax.attacks.labels import as_class_indices
from zo_l2l_jax.attacks.result import AttackResult
from zo_l2l_jax.attacks.search import Search
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.core.parallel import default_chunk_size
from zo_l2l_jax.models.model import Model, holds_jax_arrays
from zo_l2l_jax.models.pytorch import is_tensor, to_numpy, to_tensor
from zo_l2l_jax.optimizers.attacker.optimizer import Attacker
from zo_l2l_jax.pretrained.loader import pretrained

_VALUES_PER_CHUNK = 250_000  # By default, a device attacks no more image values side by side.
_IMAGES_PER_DEVICE = 8  # In a block. Their searches differ in length, which evens out over a few.


def attack(
    predict: Any,
    images: Any,
    labels: Any = None,
    *,
    max_queries: int = 4200,
    optimizer: Optimizer | None = None,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    seed: int = 0,
    targets: Any = None,
    norm: str = "l1",
    stop_at: float | None = None,
    distortion_weight: float = 0.1,
    preprocess: Callable[[Any], Any] | None = None,
    layout: str | None = None,
    batch_size: int | None = None,
    compiled: bool | None = None,
    chunk_size: int | None = None,
    first_index: int = 0,
    progress: bool = False,
) -> AttackResult:
    """Searches for the least change to each image that fools a classifier, from its scores alone.

    Args:
      predict: maps a batch to logits, log-probabilities or probabilities. A JAX function, any
        Python callable, a PyTorch module, or the path of an ONNX file. It gets images in the
        dtype, layout and range of `images`, inside the bounds.
      images: a batch of images or of feature vectors; one image alone if `labels` is one integer.
      labels: class indices or one-hot rows. By default the model's own predictions.
      max_queries: the most rows that the model is given for each image, checks included.
      optimizer: by default `pretrained("attack")`. Any other minimizes the paper's loss,
        `max(margin, 0) + distortion_weight * distortion`.
      bounds: `(low, high)`, each a number, one per channel, or an array like one image. By
        default 0..255 for uint8 and 0..1 for floats.
      seed: image `i` draws from `fold_in(key(seed), first_index + i)`.
      targets: the class that each image is to be taken for, or one for all. By default any.
      norm: "l1" or "l2". Distortion is this norm of the change, as a share of the bounds' range.
      stop_at: ends an image's search at this distortion or less; `math.inf` at its first success.
      distortion_weight: the paper's c. The learned attacker needs none.
      preprocess: applied to each batch on its way to `predict`, such as `lambda x: x / 255`.
      layout: "NHWC" or "NCHW", if the shape of `images` does not show it.
      batch_size: the only batch size that `predict` takes. Rows that fill a batch are queries too.
      compiled: whether to compile the search, model included. By default, if `images` is a JAX
        array; otherwise `predict` is called with NumPy arrays.
      chunk_size: how many images a device attacks side by side, when compiled.
      first_index: the position of `images[0]` in a data set that is attacked in parts.
      progress: whether to show a progress bar.

    Returns:
      An `AttackResult`.

    Example:
      >>> import numpy as np, zo_l2l_jax as zo
      >>> def predict(x):  # Class 1 if the first feature is above 0.5.
      ...     return np.stack([0.5 - x[:, 0], x[:, 0] - 0.5], axis=1)
      >>> result = zo.attack(predict, np.full((1, 5), 0.25), [0], max_queries=500)
      >>> bool(result.success[0]), bool(result.images[0, 0] > 0.5)
      (True, True)
    """
    _check_counts(1, max_queries=max_queries, batch_size=batch_size, chunk_size=chunk_size)
    _check_counts(0, first_index=first_index)
    _check_goal(norm, stop_at, distortion_weight)
    given = _as_array(images, "images")
    labels = None if labels is None else _as_array(labels, "labels")
    batch = given[None] if _is_one_image(given, labels) else given
    domain = infer_domain(batch, bounds, layout)
    labels = None if labels is None else as_class_indices(labels, len(batch), "labels")
    if targets is not None:
        targets = _as_array(targets, "targets")
        targets = np.full(len(batch), targets) if targets.ndim == 0 else targets
        targets = as_class_indices(targets, len(batch), "targets")

    model = Model(predict, images, preprocess=preprocess, batch_size=batch_size, compiled=compiled)
    search = Search(
        key=jax.random.key(seed),
        distortion_weight=float(distortion_weight),
        stop_at=0.0 if stop_at is None else float(stop_at),
        optimizer=_choose_optimizer(optimizer, norm, domain.levels),
        norm=norm,
        targeted=targets is not None,
    )
    examiner = Examiner(search, model, domain, max_queries)
    loop, block_size = _choose_loop(examiner, len(batch), chunk_size)

    cases, found = [], np.empty_like(batch)
    waiting = {}
    for i in tqdm(range(len(batch)), unit="image", disable=not progress):
        label, target = (None if x is None else int(x[i]) for x in (labels, targets))
        found[i] = domain.clip(batch[i, None])[0]
        case, problem = examiner.open(first_index + i, found[i], label, target)
        cases.append(case)
        if problem is not None:
            waiting[i] = problem
        if waiting and (len(waiting) == block_size or i == len(batch) - 1):
            for j, outcome in zip(waiting, loop(list(waiting.values())), strict=True):
                found[j] = examiner.close(cases[j], waiting[j], *outcome)
            waiting = {}

    _warn_of_trouble(cases)
    return AttackResult(
        images=_in_container_of(images, found.reshape(given.shape)),
        status=np.array([case.status for case in cases]),
        queries=np.array([case.queries for case in cases]),
        distortion=np.array([case.distortion for case in cases]),
        labels=np.array([case.label for case in cases]),
        predictions=np.array([case.prediction for case in cases]),
        history=tuple(case.history for case in cases),
    )


def _check_counts(least: int, **counts: int | None) -> None:
    for name, count in counts.items():
        if count is not None and not (isinstance(count, numbers.Integral) and count >= least):
            raise InputError(f"{name} is {count!r}. Give a whole number, at least {least}.")


def _check_goal(norm: str, stop_at: float | None, distortion_weight: float) -> None:
    if norm not in ("l1", "l2"):
        raise InputError(f"norm is {norm!r}. Use 'l1' or 'l2'.")
    if stop_at is not None and not stop_at >= 0:
        raise InputError(f"stop_at is {stop_at!r}. Give a distortion of 0 or more.")
    if not 0 <= distortion_weight < np.inf:
        raise InputError(f"distortion_weight is {distortion_weight!r}. Give 0 or more.")


def _as_array(values: Any, name: str) -> np.ndarray:
    try:
        return to_numpy(values)
    except ValueError as error:
        raise InputError(f"The {name} differ in shape. Attack each shape on its own.") from error


def _is_one_image(images: np.ndarray, labels: np.ndarray | None) -> bool:
    """Whether the batch axis is missing. With one label, 1 x n and four axes are batches."""
    is_batch = images.ndim >= 4 or (images.ndim == 2 and len(images) == 1)
    return labels is not None and labels.ndim == 0 and not is_batch


def _in_container_of(example: Any, images: np.ndarray) -> Any:
    if is_tensor(example):
        return to_tensor(images, like=example)
    return jnp.asarray(images) if holds_jax_arrays(example) else images


def _choose_optimizer(optimizer: Optimizer | None, norm: str, levels: int | None) -> Optimizer:
    if optimizer is None or isinstance(optimizer, Attacker):
        return _specialize(optimizer, norm, levels)
    if not isinstance(optimizer, Optimizer):
        raise InputError(
            f"optimizer is {optimizer!r}. Give one like zo.zo_adam(0.01) or zo.pretrained('mnist')."
        )
    return optimizer


@functools.lru_cache(maxsize=16)
def _specialize(attacker: Any, norm: str, levels: int | None) -> Optimizer:
    """Returns the same object for the same request, so that its compiled steps are found again."""
    attacker = attacker or pretrained("attack")
    return attacker.specialize(norm=norm, levels=levels)


def _choose_loop(examiner: Examiner, count: int, chunk_size: int | None) -> tuple[loops.Loop, int]:
    """Returns a loop, and how many problems it takes at once; that bounds the memory."""
    search, model, domain = examiner.search, examiner.model, examiner.domain
    if not model.compiled:
        return loops.host_loop(search, model, domain), 1
    share = -(-count // jax.device_count())
    fitting = max(1, _VALUES_PER_CHUNK // domain.low.size)
    chunk_size = min(chunk_size or min(default_chunk_size(), fitting), share)
    block_size = jax.device_count() * (
        chunk_size if chunk_size > 1 else min(_IMAGES_PER_DEVICE, fitting, share)
    )
    loop = loops.compiled_loop(search, model, domain, examiner.max_steps, block_size, chunk_size)
    return loop, block_size


def _warn_of_trouble(cases: list[Case]) -> None:
    wrong = sum(case.status == "misclassified" for case in cases)
    if wrong > max(1, len(cases) / 2):
        warnings.warn(
            f"{wrong} of {len(cases)} images are misclassified from the start. Check the labels; "
            "if the model wants another range or layout, set preprocess=.",
            stacklevel=3,
        )
    for trouble, count in collections.Counter(c.trouble for c in cases if c.trouble).items():
        warnings.warn(f"The attack failed on {count} image(s): {trouble}", stacklevel=3)
