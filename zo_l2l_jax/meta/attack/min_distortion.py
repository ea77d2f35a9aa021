"""Meta-training of the minimum-distortion attacker, by truncated backpropagation.

Attacks of different ages run side by side, so each update sees both the opening and the late
refinement. The attacker gets real margins. Only their derivative is a stand-in: the victim's
gradient at the centre serves for all of a step's queries, which saves 20 backward passes.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from zo_l2l_jax.core import parallel
from zo_l2l_jax.core.loops import compiled_loop
from zo_l2l_jax.core.network import Params
from zo_l2l_jax.core.norms import L1, L2, Norm
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.step import Job, Run, full_precision
from zo_l2l_jax.core.threat import Threat
from zo_l2l_jax.optimizers.attack.min_distortion import optimizer as attacker
from zo_l2l_jax.optimizers.attack.min_distortion.estimator import NUM_PROBES
from zo_l2l_jax.tasks.attack import distortion, rival_margins

_WARM_UP_STEPS = 12  # Losses before it weigh less, or a fast start would crowd out a good end.
_LEAST_GRADIENT = 0.05  # Each episode's gradient is scaled to length 1, unless it is below this.
_HINGE_WIDTH = 0.02  # As a share of the clean image's margin.


class Targets(NamedTuple):
    """Victims, as pytrees that map NHWC images to logits, and uint8 images that suit them."""

    victims: tuple[Callable[[jax.Array], jax.Array], ...]
    images: jax.Array


class Curriculum(NamedTuple):
    """How attacks are drawn and cut.

    Attributes:
      window: the steps through which one meta-gradient flows.
      durations: an attack lasts one of these numbers of windows.
      l1_share: the share of attacks on L1 rather than L2.
      eight_bit_share: the share of attacks with 8-bit queries.
    """

    window: int
    durations: tuple[int, ...]
    l1_share: float
    eight_bit_share: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _EitherNorm(Norm):
    """L1 or L2 by a traced choice, so that one compiled training step serves both."""

    is_l1: jax.Array

    def _choose(self, method: str, *arguments: Any) -> jax.Array:
        under_l1, under_l2 = (getattr(norm, method)(*arguments) for norm in (L1(), L2()))
        return jnp.where(self.is_l1, under_l1, under_l2)

    @property
    def sparsity(self) -> jax.Array:  # type: ignore[override]
        return jnp.where(self.is_l1, L1.sparsity, L2.sparsity)

    measure = functools.partialmethod(_choose, "measure")
    steepest = functools.partialmethod(_choose, "steepest")
    steepness = functools.partialmethod(_choose, "steepness")
    length = functools.partialmethod(_choose, "length")
    shrink = functools.partialmethod(_choose, "shrink")


class Episode(NamedTuple):
    """An attack in progress, on the label that the victim gives the clean image."""

    state: attacker.State
    threat: Threat
    victim: jax.Array
    label: jax.Array
    windows_left: jax.Array


def draw_episode(targets: Targets, curriculum: Curriculum, key: jax.Array) -> Episode:
    """Starts an attack on a random image and victim, under random conditions."""
    state_key, key = jax.random.split(key)
    image, victim, duration, norm, grid = jax.random.uniform(key, (5,), jnp.float32)
    durations = jnp.array(curriculum.durations, jnp.int32)
    clean = targets.images[(image * len(targets.images)).astype(jnp.int32)] / jnp.float32(255)
    return Episode(
        state=attacker.init(state_key, clean),
        threat=Threat(
            _EitherNorm(norm < curriculum.l1_share),
            (grid < curriculum.eight_bit_share) / jnp.float32(255),
        ),
        victim=(victim * len(targets.victims)).astype(jnp.int32),
        label=jnp.int32(-1),  # Known after the first query.
        windows_left=durations[(duration * len(durations)).astype(jnp.int32)],
    )


def meta_gradient(
    params: Params, targets: Targets, curriculum: Curriculum, episodes: Episode, key: jax.Array
) -> tuple[Params, Episode, jax.Array]:
    """Runs a batch of episodes for one window, and replaces those that end.

    Returns:
      The sum of their meta-gradients, each clipped so that no attack dominates; the episodes;
      and their mean loss.
    """

    def advance(
        shared: tuple[Params, Targets], item: tuple[Episode, jax.Array]
    ) -> tuple[Params, Episode, jax.Array]:
        (params, targets), (episode, key) = shared, item
        (loss, episode), gradient = jax.value_and_grad(window_loss, has_aux=True)(
            params, targets, episode, curriculum.window
        )
        gradient = optax.tree.scale(
            1 / jnp.maximum(optax.tree.norm(gradient), _LEAST_GRADIENT), gradient
        )
        episode = jax.lax.cond(
            episode.windows_left > 1,
            lambda: episode._replace(windows_left=episode.windows_left - 1),
            lambda: draw_episode(targets, curriculum, key),
        )
        return gradient, episode, loss

    keys = jax.random.split(key, len(episodes.label))
    gradients, episodes, losses = parallel.map_over_devices(
        advance, (params, targets), (episodes, keys)
    )
    return jax.tree.map(lambda leaf: leaf.sum(axis=0), gradients), episodes, losses.mean()


@dataclasses.dataclass
class _Window(Job):
    """Steps of one search that report the loss of their centre. The record is the label."""

    optimizer: Optimizer
    targets: Targets
    episode: Episode

    def answer(self, run: Run, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        fixed_points, aim = jax.lax.stop_gradient((points, run.state.search.aim))
        queries = [functools.partial(_query, victim) for victim in self.targets.victims]
        margins, slope, label = jax.lax.switch(
            self.episode.victim, queries, fixed_points, run.record, run.state.rivals.columns, aim
        )
        return margins + jnp.tensordot(points - fixed_points, slope, 3)[:, None], label

    def judge(self, run: Run, points: jax.Array, answers: Any) -> tuple[Any, Any, jax.Array]:
        margins, label = answers
        return margins, label, _centre_loss(run.state, self.episode.threat, margins[0])


def window_loss(
    params: Params, targets: Targets, episode: Episode, num_steps: int
) -> tuple[jax.Array, Episode]:
    """Returns the mean loss of the next steps' centres, and the episode after them."""
    one_search = Optimizer(
        attacker.init,
        functools.partial(attacker.ask, params, episode.threat),
        functools.partial(attacker.continue_search, params, episode.threat),
        NUM_PROBES + 1,
    )
    job = _Window(one_search, targets, episode)
    run, losses = compiled_loop(job, Run(episode.state, episode.label), num_steps)
    return losses.mean(), episode._replace(state=run.state, label=run.record)


def _centre_loss(state: attacker.State, threat: Threat, margins: jax.Array) -> jax.Array:
    """A stand-in for the logarithm of the distortion at the boundary, with the same gradient.

    That is the distortion as a share of what would reach the boundary, plus the margin as a
    share of the clean image's; a hinge favours being across. All terms are relative, so easy and
    hard images, and both norms, weigh alike.
    """
    rivals, aim = state.rivals, state.search.aim
    lead = rivals.least(margins[rivals.columns]) / (aim @ rivals.clean_margins)
    lead = jnp.where(state.search.age > 0, lead, 0.0)  # Before that, no rival is chosen.
    reached = threat.norm.measure(state.search.perturbation)
    needed = jax.lax.stop_gradient((reached + 1e-6) / jnp.clip(1.0 - lead, 0.1, 1.0))
    hinge = _HINGE_WIDTH * jax.nn.softplus(lead / _HINGE_WIDTH)
    weight = jnp.minimum(state.search.age / _WARM_UP_STEPS, 1.0) ** 2
    return weight * (reached / needed + lead + hinge)


def _query(
    victim: Callable[[jax.Array], jax.Array],
    points: jax.Array,
    label: jax.Array,
    rivals: jax.Array,
    aim: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns the points' margins, the gradient of the margin aimed at, and the label."""
    logits = victim(points)
    label = jnp.where(label < 0, logits[0].argmax().astype(label.dtype), label)

    def aimed_margin(centre: jax.Array) -> jax.Array:
        return aim @ rival_margins(victim(centre[None]), label)[0, rivals]

    return rival_margins(logits, label), jax.grad(aimed_margin)(points[0]), label


@dataclasses.dataclass
class _Validation(Job):
    """Steps that report their least adversarial distortion."""

    optimizer: Optimizer
    victim: Callable[[jax.Array], jax.Array]
    norm: Norm
    clean: jax.Array
    label: jax.Array

    def answer(self, run: Run, points: jax.Array) -> jax.Array:
        return rival_margins(self.victim(points), self.label)

    def judge(self, run: Run, points: jax.Array, margins: Any) -> tuple[Any, None, jax.Array]:
        distortions = distortion(points, self.clean, self.norm)
        return margins, None, jnp.min(distortions, where=margins.min(axis=1) < 0, initial=jnp.inf)


def least_distortions(
    params: Params | None,
    options: Options,
    victim: Callable[[jax.Array], jax.Array],
    images: jax.Array,
    key: jax.Array,
    num_steps: int,
) -> jax.Array:
    """Attacks the victim's own labels of uint8 images, for validation.

    Returns:
      The least adversarial distortion so far, images x steps; infinite before a success.
    """
    optimizer = attacker.min_distortion_attacker(params).under(options)

    def attack(_: None, item: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
        clean, label, key = item
        job = _Validation(optimizer, victim, options.threat("l1").norm, clean, label)
        return jax.lax.cummin(compiled_loop(job, Run(optimizer.init(key, clean)), num_steps)[1])

    clean = images / jnp.float32(255)
    with full_precision():
        items = (clean, victim(clean).argmax(axis=1), jax.random.split(key, len(clean)))
    return parallel.map_over_devices(attack, None, items)
