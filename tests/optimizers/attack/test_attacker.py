"""What all four attackers promise to a user who calls `ask` and `tell` in their own code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo

KEY = jax.random.key(0)
NAMES = ["min_distortion", "fixed_radius", "boundary_walk", "tabular"]
# The margin is `OFFSET + SLOPES . change`, with the change as a share of the range.
SLOPES, OFFSET, EPSILON = np.float32([1, -2, 1, 3, -1, 2]), 0.5, 0.1
SHARES = np.float32([0.5, 0.4, 0.6, 0.5, 0.4, 0.0])
LOW, HIGH = np.float32([-1, -1, -1, 2, 2, 3]), np.float32([1, 1, 1, 4, 4, 3])  # The last is fixed.


def attack(name, x0, span, num_steps, **options):
    """Returns the last state, and every query with its margin."""
    attacker = zo.pretrained(name, norm="linf", epsilon=EPSILON, max_queries=num_steps, **options)

    def step(state, _):
        points, state = attacker.ask(state)
        margins = OFFSET + (jnp.float32(points) - jnp.float32(x0)) / span @ SLOPES
        told = margins < 0 if attacker.needs.feedback == "labels" else margins
        return attacker.tell(state, told), (points, margins)

    run = jax.jit(lambda x: jax.lax.scan(step, attacker.init(KEY, x), length=num_steps))
    state, (points, margins) = run(x0)
    return state, np.concatenate(points), np.concatenate(margins)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [*zip(NAMES, ["uint8", "bfloat16", "float16", "float32"], strict=True)],
)
def test_fools_a_linear_model_in_the_inputs_own_dtype_and_bounds(name, dtype):
    low, high = (np.zeros(6), np.full(6, 255)) if dtype == "uint8" else (LOW, HIGH)
    x0, span = (low + SHARES * (high - low)).astype(dtype), np.maximum(high - low, 1)
    options = {} if dtype == "uint8" else {"bounds": (low, high)}
    state, points, margins = attack(name, x0, span, 300, **options)

    assert points.dtype == state.x.dtype == dtype
    assert np.all((low <= points) & (points <= high))
    distortions = np.abs((np.float32(points) - np.float32(x0)) / span).max(axis=1)
    least = OFFSET / np.abs(SLOPES[:-1]).sum()  # The last value cannot fall.
    assert 0.999 * least < distortions[margins < 0].min() <= EPSILON * 1.0001
    if name == "fixed_radius":
        assert distortions.max() <= EPSILON
    if name != "min_distortion":
        assert np.all(points[margins < 0] == np.asarray(state.x), axis=1).any()


@pytest.mark.parametrize("name", NAMES)
def test_queries_lie_on_the_levels(name):
    attacker = zo.pretrained(name, norm="linf", epsilon=0.5, levels=5, bounds=(-2, 2))
    points = jax.jit(lambda x: attacker.ask(attacker.init(KEY, x))[0])(jnp.float32([-1, 0, 2]))
    assert set(np.ravel(points)) <= {-2, -1, 0, 1, 2}


@pytest.mark.parametrize(
    ("name", "norm"), [*zip(NAMES, ["l1", "l1", "linf", "l2"], strict=True), (NAMES[1], "l2")]
)
def test_the_state_keeps_its_types_in_64_bit_mode(name, norm):
    attacker = zo.pretrained(name, norm=norm, epsilon=EPSILON)
    told = np.zeros(attacker.num_points, bool if attacker.needs.feedback == "labels" else float)

    def step(state, _):
        points, state = attacker.ask(state)
        return attacker.tell(state, told), points

    def run(x0):
        return jax.lax.scan(step, attacker.init(KEY, x0), length=1)

    with jax.enable_x64():
        state, points = jax.eval_shape(run, np.zeros((16, 16, 3)))
    assert state.x.dtype == points.dtype == np.float64


@pytest.mark.parametrize("name", NAMES)
def test_mistakes_are_named(name):
    attacker = zo.pretrained(name, epsilon=EPSILON)
    with pytest.raises(zo.InputError, match=r"H x W x C .* jax\.vmap"):
        attacker.init(KEY, np.zeros((5, 4, 4, 1)))
    with pytest.raises(zo.InputError, match="H x W x C"):
        attacker.init(KEY, {"image": np.zeros((4, 4, 1))})
    with pytest.raises(zo.InputError, match="outside the bounds"):
        attacker.init(KEY, 255 * SHARES)
    with pytest.raises(zo.InputError, match="finite bounds"):
        zo.pretrained(name, epsilon=EPSILON, bounds=(0, None)).init(KEY, SHARES)
    for epsilon, allowed in ((8, "any"), (0.001, "no")):
        with pytest.raises(zo.InputError, match=f"allows {allowed} change"):
            zo.pretrained(name, norm="linf", epsilon=epsilon).init(KEY, np.zeros(6, np.uint8))
    for option in ({"norm": "l0"}, {"levels": 1}, {"step_size": 1.0}):
        with pytest.raises(zo.InputError, match=next(iter(option))):
            zo.pretrained(name, **option)

    state, by_labels = jax.eval_shape(attacker.init, KEY, SHARES), name in NAMES[2:]
    right, wrong = (bool, float) if by_labels else (float, bool)
    for told in (np.zeros(attacker.num_points + 1, right), np.zeros(attacker.num_points, wrong)):
        with pytest.raises(zo.InputError, match="a boolean" if by_labels else "one row for each"):
            jax.eval_shape(attacker.tell, state, told)


def test_the_driver_refuses_an_attacker_with_bounds_of_its_own():
    attacker = zo.pretrained("min_distortion", bounds=(-1, 1))
    with pytest.raises(zo.InputError, match=r"Give them to zo\.attack"):
        zo.attack(lambda x: x[:, :2], SHARES[None], optimizer=attacker)
