"""The general optimizer on objectives with and without plateaus."""

import jax
import jax.numpy as jnp
import numpy as np

import zo_l2l_jax as zo

SIZE = 5
GENERAL = zo.pretrained("general")  # Shares its compilations with the other tests.


def search(objective, steps):
    """The last state, and the values of each step."""
    state, history = GENERAL.init(jax.random.key(0), jnp.zeros(SIZE)), []
    for _ in range(steps):
        points, state = GENERAL.ask(state)
        history.append(objective(np.float64(points)))
        state = GENERAL.tell(state, history[-1])
    return state, np.array(history)


def test_the_probes_stay_wide_enough_to_see_a_staircase():
    _, values = search(lambda x: np.sum(np.round(3 * (x - 1)) ** 2, axis=1), 210)
    assert values.min() == 0
    assert np.mean(values[-30:, 2:] != values[-30:, :1]) > 0.5


def test_variables_without_effect_are_not_taken_for_a_plateau():
    _, values = search(lambda x: np.sum(np.abs(x[:, :2] - [1, 0.3]) ** 1.5, axis=1), 100)
    assert values.min() < 1e-6
