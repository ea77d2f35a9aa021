"""`meta_train` with `max_evals`, on families whose solutions are known."""

import concurrent.futures
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from zo_l2l_jax.optimizers.minimize.specialized.frame import Frame

RANDOM = np.random.default_rng(0)
MIXING = np.linalg.qr(RANDOM.normal(size=(3, 3)))[0] * [1, 5, 25]
SIZES = np.array([1e-3, 1.0, 300.0])  # Nobody tells the training.
CENTRES = SIZES * (4 + 0.3 * RANDOM.normal(size=(30, 3)))
TRAINING, VALIDATION, TEST = list(CENTRES[:20]), list(CENTRES[20:24]), CENTRES[24:]
START, MAX_EVALS = np.zeros(3), 48


def valley(x, centre):
    return float(np.sum(np.sqrt(1 + (((x - centre) / SIZES) @ MIXING) ** 2) - 1))


class Counted:
    def __init__(self, fail_at=None, error=KeyboardInterrupt):
        self.points, self.fail_at, self.error = [], fail_at, error

    def __call__(self, x, centre):
        self.points.append(x)
        if len(self.points) == self.fail_at:
            raise self.error
        return valley(x, centre)


def train(loss=valley, **options):
    options = {"max_evals": MAX_EVALS, "max_train_evals": 6000, **options}
    return zo.meta_train(loss, START, TRAINING, VALIDATION, **options)


def median_end(optimizer, max_evals):
    options = {"optimizer": optimizer, "max_evals": max_evals}
    return np.median([zo.minimize(lambda x, c=c: valley(x, c), START, **options).fun for c in TEST])


def without(trained, part):
    assert part in trained.params
    params = {name: value for name, value in trained.params.items() if name != part}
    return dataclasses.replace(trained, params=params).optimizer


@pytest.fixture(scope="module")
def trained():
    loss = Counted()
    return train(loss), loss


def test_half_the_evaluations_suffice_on_new_problems(trained):
    assert median_end(trained[0].optimizer, MAX_EVALS // 2) < 0.01 * median_end(None, MAX_EVALS)


def test_it_keeps_to_its_budget_and_reports_every_call(trained):
    result, loss = trained
    assert 3000 < result.nfev == len(loss.points) <= 6000
    assert result.improved and not result.interrupted


def test_the_saved_file_makes_the_same_run_and_knows_its_family(trained, tmp_path):
    trained[0].save(path := tmp_path / "mine.safetensors")
    assert median_end(zo.pretrained(path), 20) == median_end(trained[0].optimizer, 20)
    with pytest.raises(zo.InputError, match="3 variables, but x0 has 4"):
        zo.minimize(np.sum, np.zeros(4), optimizer=zo.pretrained(path))
    with pytest.raises(zo.InputError, match="3 variables, but x0 has 4"):
        zo.meta_train(valley, np.zeros(4), TRAINING, VALIDATION, init=path, max_evals=50)
    with pytest.raises(zo.InputError, match="Drop step_size"):
        zo.minimize(np.sum, START, optimizer=zo.pretrained(path), step_size=2.0)


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_the_best_so_far_survives(error):
    try:
        result = train(Counted(fail_at=2100, error=error), max_train_evals=2400)
    except OSError as raised:
        result = raised.meta_train_result
    else:
        assert result.interrupted
    assert (result.nfev, result.kind) == (2100, "specialized")


def test_weights_that_validate_worse_are_not_returned():
    """The validation problems are solved at the start, far from all that training has seen."""
    with pytest.warns(UserWarning, match="that one is returned"):
        result = zo.meta_train(
            valley, START, TRAINING, [START] * 2, max_evals=MAX_EVALS, max_train_evals=800
        )
    assert (result.improved, result.kind) == (False, "quadratic")
    assert median_end(result.optimizer, 20) == median_end(None, 20)


def test_an_executor_gets_only_points_within_the_bounds():
    loss, bounds = Counted(), (START, SIZES * [3, 9, 9])
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        result = train(loss, init="general", executor=executor, bounds=bounds, max_train_evals=2000)
    assert result.nfev == len(loss.points)
    found = zo.minimize(
        lambda x: loss(x, TEST[0]), START, optimizer=result.optimizer, bounds=bounds, max_evals=200
    )
    assert np.all((bounds[0] <= loss.points) & (loss.points <= bounds[1]))
    assert found.fun < 0.5 * valley(START, TEST[0])


def test_a_jax_loss_of_a_pytree_learns_the_few_directions_that_matter():
    basis = np.random.default_rng(1).normal(size=(2, 50))
    targets = np.float32(5 + np.random.default_rng(2).normal(size=(40, 2)) @ basis)
    x0 = {"kernel": jnp.zeros((7, 7)), "bias": jnp.zeros(())}

    def loss(x, target, key):
        return jnp.abs(jnp.append(x["kernel"], x["bias"]) - target).mean()

    options = {"init": "general", "max_evals": 200, "max_train_evals": 40_000}
    optimizer = zo.meta_train(loss, x0, targets[:30], targets[30:39], **options).optimizer

    def end(optimizer, max_evals):
        options = {"optimizer": optimizer, "max_evals": max_evals}
        return zo.minimize(lambda x: loss(x, targets[39], None), x0, **options).fun

    assert end(optimizer, 100) < 0.5 * end(zo.pretrained("general"), 200)
    points, state = jax.eval_shape(
        lambda key: optimizer.ask(optimizer.init(key, x0)), jax.random.key(0)
    )
    assert (points["kernel"].shape, state.x["bias"].shape) == ((20, 7, 7), ())


def test_it_searches_the_shared_directions_first_and_then_all():
    random = np.random.default_rng(4)
    basis, weights = random.normal(size=(2, 15)), np.geomspace(0.01, 1, 15)
    centres = 3 + random.normal(size=(14, 2)) @ basis

    def bowl(x, centre):
        return weights @ (x - centre) ** 2

    options = {"max_evals": 60, "max_train_evals": 2400}
    trained = zo.meta_train(bowl, np.zeros(15), list(centres[:10]), list(centres[10:13]), **options)

    def end(centre, max_evals):
        options = {"optimizer": trained.optimizer, "max_evals": max_evals}
        return zo.minimize(lambda x: bowl(x, centre), np.zeros(15), **options).fun

    # A search of all variables would not yet have a slope.
    assert end(centres[13], 15) < 1e-3 * end(centres[13], 1)
    assert end(centres[13] + random.normal(size=15), 600) < 1e-6


HESSIAN = (MIXING * [1, 1, 0.4]) @ (MIXING * [1, 1, 0.4]).T
BOTTOMS = list(np.random.default_rng(3).uniform(-1, 1, (90, 3)))


def narrow_bowl(x, bottom):
    return (x - bottom) @ HESSIAN @ (x - bottom)


def train_on_bowls(count, max_evals):
    options = {"init": "general", "max_evals": max_evals, "max_train_evals": 60_000}
    return zo.meta_train(narrow_bowl, START, BOTTOMS[:count], BOTTOMS[64:80], **options)


def test_the_first_values_predict_where_to_start():
    def after_one_step(optimizer):
        options = {"optimizer": optimizer, "max_evals": 21}
        ends = [
            zo.minimize(lambda x, b=b: narrow_bowl(x, b), START, **options) for b in BOTTOMS[80:]
        ]
        return np.median([end.fun for end in ends])

    trained = train_on_bowls(64, 100)
    assert after_one_step(trained.optimizer) < 0.2 * after_one_step(without(trained, "scout"))


def test_the_measured_curvature_makes_a_narrow_bowl_round():
    """With too few problems to predict a start, whose misses would show the curvature too."""
    steps = Frame(**train_on_bowls(11, 200).params["frame"]).offsets(np.eye(3))
    assert np.linalg.cond(steps @ HESSIAN @ steps.T) < 0.1 * np.linalg.cond(HESSIAN)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": "attack"}, "margins"),
        ({"init": "general", "max_evals": None, "max_train_evals": None}, "Give max_evals"),
        ({"max_train_evals": 100}, "at least 318"),
        ({"least_squares": True, "max_evals": None}, "needs max_evals"),
        ({"least_squares": True, "init": "general"}, "Only the quadratic"),
        ({"least_squares": True, "loss": lambda x, centre: [np.nan]}, "NaN or infinity at x0"),
        ({"least_squares": True, "loss": lambda x, c: np.ones(2 + x.any())}, "same number"),
        ({"update_scale": 3.0}, "takes no update_scale"),
        ({"loss": lambda x: 0.0}, r"function of \(x, problem\)"),
        ({"loss": lambda x, centre: np.nan}, "NaN or infinity"),
    ],
)
def test_bad_input_names_the_remedy(options, message):
    with pytest.raises(zo.InputError, match=message):
        train(**options)
