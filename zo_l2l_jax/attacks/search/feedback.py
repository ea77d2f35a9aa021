"""How an attack speaks to an optimizer, for each kind of feedback that one can need."""

import jax
import jax.numpy as jnp

from zo_l2l_jax.attacks.search.problem import Problem
from zo_l2l_jax.attacks.setup.goal import Goal
from zo_l2l_jax.core.options import AttackedInput, Options
from zo_l2l_jax.inputs.domain import Domain
from zo_l2l_jax.tasks.attack import START_STD, attack_loss, distortion


class Margins:
    """An attacker: it starts from the unit image, asks for images, and is told their margins."""

    has_narrow_probes = False

    def options(self, usual: Options, problem: Problem, domain: Domain) -> Options:
        """What the optimizer's `prepare` gets."""
        return usual

    def start(self, key: jax.Array, clean: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The arguments of the optimizer's `init`."""
        return key, clean

    def images(self, goal: Goal, points: jax.Array, clean: jax.Array) -> jax.Array:
        """The unit images that the optimizer's points stand for."""
        return points

    def told(
        self, goal: Goal, margins: jax.Array, images: jax.Array, clean: jax.Array
    ) -> jax.Array:
        """What the optimizer's `tell` gets."""
        return margins


class Values(Margins):
    """Any minimizer: it moves a flat perturbation, and is told the paper's loss."""

    has_narrow_probes = True

    def start(self, key: jax.Array, clean: jax.Array) -> tuple[jax.Array, jax.Array]:
        start_key, key = jax.random.split(key)
        return key, START_STD * jax.random.normal(start_key, (clean.size,), jnp.float32)

    def images(self, goal: Goal, points: jax.Array, clean: jax.Array) -> jax.Array:
        changes = points.reshape(-1, *clean.shape)
        if goal.epsilon is not None:
            # The probes move with their centre: on the ball's surface they would all be alike.
            centre = goal.threat.project(changes[0], clean, goal.epsilon)
            changes = centre[None] + (changes - changes[:1])
        return clean[None] + changes

    def told(
        self, goal: Goal, margins: jax.Array, images: jax.Array, clean: jax.Array
    ) -> jax.Array:
        # The distortion is known, so it needs no rounded query. Within epsilon it costs nothing.
        weight = goal.distortion_weight if goal.epsilon is None else 0.0
        distortions = distortion(jnp.clip(images, 0, 1), clean, goal.norm)
        return attack_loss(margins.min(axis=1), distortions, weight)


class Labels(Margins):
    """An attacker that is told only whether each image fooled the model."""

    def options(self, usual: Options, problem: Problem, domain: Domain) -> Options:
        clean = domain.to_unit(problem.image)
        attacked = AttackedInput(
            limits=domain.limits(clean),
            starts=problem.starts,
            snap=lambda points: domain.restrict(domain.snap(points), clean),
        )
        return usual | Options(max_evals=problem.num_steps, attacked=attacked)

    def told(
        self, goal: Goal, margins: jax.Array, images: jax.Array, clean: jax.Array
    ) -> jax.Array:
        return margins.min(axis=1) < 0


FEEDBACK: dict[str, Margins] = {"values": Values(), "margins": Margins(), "labels": Labels()}
