"""Supervised training of a victim, on clean images or on adversarial ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from zo_l2l_jax.core.step import full_precision
from zo_l2l_jax.victims.classifier import Classifier
from zo_l2l_jax.victims.victim import Victim

# Madry et al.'s choice: enough to cross the ball from any start, with a little to spare.
_PGD_PATH_IN_RADII = 2.5


class TrainingState(NamedTuple):
    variables: Any
    optimizer_state: optax.OptState


def augment(key: jax.Array, image: jax.Array, max_shift: int, flip: bool) -> jax.Array:
    """Shifts one image at random, and perhaps mirrors it."""
    shift_key, flip_key = jax.random.split(key)
    padded = jnp.pad(image, [(max_shift, max_shift), (max_shift, max_shift), (0, 0)], "reflect")
    top, left = jax.random.randint(shift_key, (2,), 0, 2 * max_shift + 1)
    image = jax.lax.dynamic_slice(padded, (top, left, 0), image.shape)
    return jnp.where(flip & jax.random.bernoulli(flip_key), image[:, ::-1], image)


def muon(schedule: optax.Schedule, weight_decay: float) -> optax.GradientTransformation:
    """Muon on the hidden kernels and Adam on the rest: it needs a few epochs, not dozens."""

    def as_matrix(path: Any, leaf: jax.Array) -> Any:
        if leaf.ndim < 2 or path[0].key == "output":
            return None
        return optax.contrib.MuonDimensionNumbers(tuple(range(leaf.ndim - 1)), leaf.ndim - 1)

    return optax.contrib.muon(
        schedule,
        beta=0.9,
        weight_decay=weight_decay,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=lambda params: jax.tree.map_with_path(as_matrix, params),
    )


def projected_gradient_ascent(
    loss: Callable[[jax.Array], jax.Array],
    key: jax.Array,
    images: jax.Array,
    radius: ArrayLike,
    num_steps: int,
) -> jax.Array:
    """PGD (Madry et al., 2018) from a random start, within an L-infinity radius and [0, 1]."""
    low, high = jnp.maximum(images - radius, 0), jnp.minimum(images + radius, 1)
    step_size = _PGD_PATH_IN_RADII * radius / num_steps

    def ascend(_: int, images: jax.Array) -> jax.Array:
        return jnp.clip(images + step_size * jnp.sign(jax.grad(loss)(images)), low, high)

    start = images + radius * jax.random.uniform(key, images.shape, minval=-1)
    return jax.lax.fori_loop(0, num_steps, ascend, jnp.clip(start, low, high))


def make_update(
    model: Classifier,
    optimizer: optax.GradientTransformation,
    max_shift: int,
    flip: bool,
    attack_steps: int = 0,
) -> Callable[..., tuple[TrainingState, jax.Array]]:
    """One step on `(key, uint8 images, labels)`, whose arrays are cut into micro-batches.

    Gradients are summed over the micro-batches, each small enough for a CPU's cache. With
    `attack_steps`, PGD first moves each image by up to the step's `radius`.
    """
    cross_entropy = optax.softmax_cross_entropy_with_integer_labels

    def loss(
        params: Any, statistics: Any, micro_batch: Any, radius: ArrayLike
    ) -> tuple[jax.Array, Any]:
        key, images, labels = micro_batch
        variables = {"params": params, **statistics}
        keys = jax.random.split(key, len(images) + 1)
        images = jax.vmap(lambda k, image: augment(k, image, max_shift, flip))(keys[1:], images)
        images = images / 255
        if attack_steps:
            fixed = jax.lax.stop_gradient(variables)
            images = projected_gradient_ascent(
                lambda images: cross_entropy(model.apply(fixed, images), labels).sum(),
                jax.random.fold_in(keys[0], 1),
                images,
                radius,
                attack_steps,
            )
        logits, statistics = model.apply(
            variables, images, training=True, rngs={"dropout": keys[0]}, mutable=["batch_stats"]
        )
        return cross_entropy(logits, labels).mean(), statistics

    @full_precision()
    def update(
        state: TrainingState, batch: Any, radius: ArrayLike = 0.0
    ) -> tuple[TrainingState, jax.Array]:
        key, images, labels = batch
        statistics = dict(state.variables)
        params = statistics.pop("params")

        def accumulate(carry: Any, micro_batch: Any) -> tuple[Any, jax.Array]:
            total, statistics = carry
            (value, statistics), gradient = jax.value_and_grad(loss, has_aux=True)(
                params, statistics, micro_batch, radius
            )
            return (optax.tree.add_scale(total, 1 / len(images), gradient), statistics), value

        (gradient, statistics), losses = jax.lax.scan(
            accumulate,
            (optax.tree.zeros_like(params), statistics),
            (jax.random.split(key, len(images)), images, labels),
        )
        updates, optimizer_state = optimizer.update(gradient, state.optimizer_state, params)
        variables = {"params": optax.apply_updates(params, updates), **statistics}
        return TrainingState(variables, optimizer_state), losses.mean()

    return update


@jax.jit
def _classify(victim: Victim, images: jax.Array) -> jax.Array:
    with full_precision():
        return victim(images / 255).argmax(-1)


def predicted_labels(victim: Victim, images: np.ndarray, batch_size: int = 100) -> np.ndarray:
    """The victim's label for each uint8 image."""
    batches = (images[start : start + batch_size] for start in range(0, len(images), batch_size))
    return np.concatenate([_classify(victim, batch) for batch in batches])
