"""`attack`: checks the arguments, and takes each image's case through its search."""

import functools
import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from zo_l2l_jax.attacks import inputs
from zo_l2l_jax.attacks.case import Case
from zo_l2l_jax.attacks.domain import infer_domain
from zo_l2l_jax.attacks.examiner import Examiner
from zo_l2l_jax.attacks.feedback import FEEDBACK
from zo_l2l_jax.attacks.goal import Goal, check_epsilon
from zo_l2l_jax.attacks.guidance import GuidedAttack, GuidedRunner
from zo_l2l_jax.attacks.job import Attack
from zo_l2l_jax.attacks.labels import as_class_indices
from zo_l2l_jax.attacks.result import AttackResult
from zo_l2l_jax.attacks.runners import CompiledRunner, HostRunner
from zo_l2l_jax.attacks.troubles import warn_of_trouble
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.norms import Norm, norm_named
from zo_l2l_jax.core.optimizer import Needs, Optimizer, check_pairing
from zo_l2l_jax.models.gpu_memory import sparing_the_gpu
from zo_l2l_jax.models.kinds import adapt
from zo_l2l_jax.models.model import Model, wants_compiling
from zo_l2l_jax.models.surrogate import Surrogate
from zo_l2l_jax.pretrained.loader import pretrained


def _is_compiled(predict: Any, images: Any, *_: Any, **options: Any) -> bool:
    return wants_compiling(predict, images, options.get("preprocess"), options.get("compiled"))


@sparing_the_gpu(unless=_is_compiled)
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
    norm: str | None = None,
    epsilon: float | None = None,
    surrogate: Any = None,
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
    """Searches for the least change to each image that fools a classifier, from its scores alone.

    Args:
      predict: maps a batch to logits, log-probabilities or probabilities. A JAX function, any
        Python callable, a PyTorch module, the path of an ONNX file, or "hf:" and the name or folder
        of a hub model. It gets images in the dtype, layout and range of `images`, inside the
        bounds. For a hub model, pictures of another size are first resized to its own.
      images: a batch of images or of feature vectors; one image alone if `labels` is one integer.
        Or a PyTorch `Dataset` or `DataLoader`, which may bring its labels.
      labels: class indices or one-hot rows. By default the model's own predictions.
      max_queries: the most rows that the model is given for each image, checks included.
      optimizer: by default `pretrained("painter")` with an `epsilon`, else `pretrained("attack")`.
        Any other minimizes the paper's loss, `max(margin, 0) + distortion_weight * distortion`.
      bounds: `(low, high)`, each a number, one per channel, or an array like one image. By
        default 0..255 for uint8 and 0..1 for floats.
      seed: image `i` draws from `fold_in(key(seed), first_index + i)`.
      targets: the class that each image is to be taken for, or one for all. By default any.
      norm: "l1", "l2" or "linf"; by default the optimizer's own, else "l1". Distortion is this
        norm of the change, as a share of the bounds' range.
      epsilon: the most distortion that counts as a success, which then ends the image's search.
        By default the least distortion is sought.
      surrogate: a model of your own whose gradients propose queries within `epsilon`: a JAX
        function or a PyTorch module that takes the same batches as floats, or a hub model's name.
      stop_at: ends an image's search at this distortion or less; `math.inf` at its first success.
      distortion_weight: the paper's c. The learned attacker needs none.
      preprocess: applied to each batch on its way to `predict`, such as `lambda x: x / 255`.
      output: the name or position of the scores, if the model has several outputs.
      single_score: "probability" (of class 1) or "logit", for a model that returns one number an
        image. By default a few queries tell.
      layout: "NHWC" or "NCHW", if the shape of `images` does not show it.
      batch_size: the only batch size that `predict` takes. Rows that fill a batch are queries too.
      compiled: whether to compile the search, model included. By default, if `images` is a JAX
        array or `predict` is jitted; otherwise `predict` is called with NumPy arrays.
      chunk_size: how many images are attacked side by side: their queries share a call of
        `predict` or, when compiled, a device.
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
    _check_counts(1, max_queries=max_queries, batch_size=batch_size, chunk_size=chunk_size)
    _check_counts(0, first_index=first_index)
    _check_numbers(stop_at, distortion_weight)
    images, labels = inputs.unpack_dataset(images, labels)
    predict = adapt(predict, output)
    images = predict.fit_images(images) if preprocess is None and bounds is None else images
    given = inputs.as_array(images, "images")
    labels = None if labels is None else inputs.as_array(labels, "labels")
    batch = given[None] if inputs.is_one_image(given, labels) else given
    domain = infer_domain(batch, bounds, layout)
    found = np.empty_like(batch)
    for i in range(len(batch)):
        found[i] = domain.clip(batch[i, None])[0]
    cases = _new_cases(found, labels, targets, first_index)

    optimizer = _default_optimizer(epsilon is not None) if optimizer is None else optimizer
    check_pairing(
        optimizer, "attack", tuple(FEEDBACK), "zo.pretrained('attack') or zo.zo_adam(0.01)"
    )
    _check_needs(optimizer.needs, epsilon, surrogate)
    measure = _choose_norm(norm, optimizer)
    if epsilon is not None:
        check_epsilon(epsilon, measure, domain)
    goal = Goal(
        key=jax.random.key(seed),
        norm=measure,
        epsilon=None if epsilon is None else float(epsilon),
        stop_at=float(stop_at or 0) if epsilon is None else math.inf,
        distortion_weight=float(distortion_weight),
        targeted=targets is not None,
        levels=domain.levels,
    )
    model = Model(
        predict,
        images,
        preprocess=preprocess,
        batch_size=batch_size,
        compiled=compiled,
        single_score=single_score,
    )
    job = Attack(optimizer, goal, domain)
    runner: CompiledRunner | HostRunner
    if surrogate is not None:
        job = GuidedAttack(optimizer, goal, domain)
        guide = Surrogate(surrogate, images, domain, preprocess)
        runner = GuidedRunner(job, model, chunk_size, guide)
    elif model.compiled:
        runner = CompiledRunner(job, model, chunk_size, len(cases))
    else:
        runner = HostRunner(job, model, chunk_size)
    examiner = Examiner(job, model, max_queries, runner.step_cost)

    def result() -> AttackResult:
        passes = np.array([case.surrogate_passes for case in cases])
        return AttackResult(
            images=inputs.in_container_of(images, found.reshape(given.shape)),
            status=np.array([case.status for case in cases]),
            queries=np.array([case.queries for case in cases]),
            distortion=np.array([case.distortion for case in cases]),
            labels=np.array([case.label for case in cases]),
            predictions=np.array([case.prediction for case in cases]),
            history=tuple(case.history for case in cases),
            norm=measure.name,
            epsilon=goal.epsilon,
            idle_rows=runner.idle_rows,
            surrogate_passes=None if surrogate is None else passes,
        )

    try:
        _settle(cases, examiner, runner, progress)
    except BaseException as error:
        vars(error)["attack_result"] = result()
        if finished := sum(case.status != "unfinished" for case in cases):
            error.add_note(
                f"attack had finished {finished} of {len(cases)} images. They are in this "
                "exception's `attack_result`."
            )
        raise
    warn_of_trouble(cases)
    return result()


def _settle(
    cases: list[Case], examiner: Examiner, runner: CompiledRunner | HostRunner, progress: bool
) -> None:
    """Gives every case its verdict. Each is opened only when the runner has room for it."""
    with tqdm(total=len(cases), unit="image", disable=not progress) as bar:

        def opened() -> Iterator[Case]:
            for case in cases:
                examiner.open(case)
                bar.update(case.problem is None)
                if case.problem is not None:
                    yield case

        for due in (opened(), (case for case in cases if case.problem is not None)):
            for case, findings, trail in runner.run(due, examiner.max_steps):
                examiner.close(case, findings, trail)
                bar.update(case.problem is None)


def _new_cases(
    images: np.ndarray, labels: np.ndarray | None, targets: Any, first_index: int
) -> list[Case]:
    count = len(images)
    labels = np.full(count, -1) if labels is None else as_class_indices(labels, count, "labels")
    if targets is not None:
        targets = inputs.as_array(targets, "targets")
        targets = np.full(count, targets) if targets.ndim == 0 else targets
        targets = as_class_indices(targets, count, "targets").tolist()
    return [
        Case(first_index + i, images[i], int(labels[i]), targets and targets[i])
        for i in range(count)
    ]


@functools.cache
def _default_optimizer(has_radius: bool) -> Optimizer:
    return pretrained("painter" if has_radius else "attack")


def _check_needs(needs: Needs, epsilon: float | None, surrogate: Any) -> None:
    if epsilon is None and (needs.radius or surrogate is not None):
        what = "This optimizer" if needs.radius else "A surrogate"
        raise InputError(f"{what} works within a given radius. Set epsilon=, such as 4 / 255.")
    if surrogate is not None and not needs.takes_gradients:
        raise InputError(
            "This optimizer cannot use a surrogate. Leave out optimizer= or surrogate=."
        )


def _choose_norm(name: str | None, optimizer: Optimizer) -> Norm:
    own = optimizer.needs.norm
    norm = norm_named((own or "l1") if name is None else name)
    if own not in (None, norm.name):
        raise InputError(
            f"norm is {name!r}, but the optimizer was made for {own!r}. Give the norm only once."
        )
    return norm


def _check_counts(least: int, **counts: int | None) -> None:
    for name, count in counts.items():
        if count is not None and not (isinstance(count, numbers.Integral) and count >= least):
            raise InputError(f"{name} is {count!r}. Give a whole number, at least {least}.")


def _check_numbers(stop_at: float | None, distortion_weight: float) -> None:
    if stop_at is not None and not stop_at >= 0:
        raise InputError(f"stop_at is {stop_at!r}. Give a distortion of 0 or more.")
    if not 0 <= distortion_weight < np.inf:
        raise InputError(f"distortion_weight is {distortion_weight!r}. Give 0 or more.")
