"""Options have the same names and forms everywhere."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

import zo_l2l_jax as zo
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.trees import flatten

LOWER, UPPER = [0, -1, -np.inf], [1, np.inf, 2]


@pytest.mark.parametrize(
    "bounds",
    [
        (LOWER, UPPER),
        ([0, -1, None], np.array(UPPER)),
        [(0, 1), (-1, None), (None, 2)],
        Bounds(LOWER, UPPER),
    ],
)
def test_every_form_of_bounds_gives_the_same_box(bounds):
    np.testing.assert_array_equal(Options.read(bounds=bounds).box(jnp.zeros(3)), [LOWER, UPPER])


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float16, jnp.bfloat16])
def test_bounds_are_rounded_inwards_whether_traced_or_not(dtype):
    def box(side):
        return Options.read(bounds=(-side, side)).box(jnp.zeros((), dtype))

    for side, read in ((0.1, box), (np.float32(0.3), jax.jit(box))):
        lower, upper = map(float, read(side))
        assert -float(side) <= lower < -0.99 * side and 0.99 * side < upper <= float(side)


def test_a_prefix_of_the_tree_gives_each_variable_its_step():
    x = {"a": {"b": np.zeros(2), "c": np.zeros(())}, "d": np.zeros(2)}
    steps = Options.read(step_size={"a": 0.5, "d": [2, 3]}).steps(x)
    np.testing.assert_array_equal(steps, [0.5, 0.5, 0.5, 2, 3])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("quadratic", {"bound": 1}, r"Did you mean bounds\? .* workers \(or num_points\)"),
        ("quadratic", {"workers": 2, "num_points": 2}, "only one"),
        ("general", {"norm": "l2"}, "takes no norm.* step_size"),
        ("general", {"step_size": [1, np.nan]}, "step_size"),
        ("general", {"max_evals": "many"}, "max_evals"),
        ("fixed_radius", {"step_size": 1}, "takes no step_size.* epsilon"),
        ("fixed_radius", {"epsilon": -1}, "epsilon"),
        ("mnist", {"learned": False}, "no hand-set rule"),
        ("quadratc", {}, "boundary_walk.* tabular"),
    ],
)
def test_a_bad_option_is_named(name, options, message):
    with pytest.raises(zo.InputError, match=message):
        zo.pretrained(name, **options)


@pytest.mark.parametrize("options", [{"bounds": (1, 0)}, {"bounds": 3}, {"step_size": [1, 2]}])
def test_options_that_do_not_fit_x0_are_refused(options):
    with pytest.raises(zo.InputError, match=r"bound|step_size"):
        jax.eval_shape(zo.pretrained("general", **options).init, jax.random.key(0), jnp.zeros(3))


def test_released_names_give_the_same_optimizers():
    assert zo.pretrained("painter") is zo.pretrained("fixed_radius")
    assert zo.pretrained("attack") is zo.pretrained("min_distortion")
    assert zo.pretrained("walker", max_queries=9) is zo.pretrained("boundary_walk", max_evals=9)
    assert zo.pretrained("quadratic", num_points=3) is zo.pretrained("quadratic", workers=3)


def test_a_drivers_options_replace_only_those_that_it_gives():
    fitted = zo.pretrained("quadratic", tol=0.1, workers=2).under(Options(workers=5))
    assert (fitted.num_points, fitted.options.tol) == (5, 0.1)


def test_a_driver_keeps_a_function_that_the_user_replaced():
    own = dataclasses.replace(zo.pretrained("general"), tell=lambda state, values: state)
    assert own.under(Options(max_evals=10)).tell is own.tell


def test_flattening_gives_shapes_and_dtypes_back_for_a_batch_too():
    tree = {"a": jnp.ones((2, 1), jnp.bfloat16), "b": jnp.float16(2)}
    flat, unflatten = flatten(tree)
    assert (flat.dtype, flat.tolist()) == (jnp.float32, [1, 1, 2])
    batch = unflatten(jnp.stack([flat, 2 * flat]))
    assert (batch["a"].shape, batch["a"].dtype) == ((2, 2, 1), jnp.bfloat16)
    assert (batch["b"].tolist(), batch["b"].dtype) == ([2, 4], jnp.float16)
