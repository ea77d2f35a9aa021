"""`meta_train` with `least_squares`, against SciPy. All families share their programs."""

import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors
import scipy.optimize

import zo_l2l_jax as zo
from zo_l2l_jax.core.compilation import compiled
from zo_l2l_jax.meta.specializing.emulation import fit_emulator
from zo_l2l_jax.optimizers.minimize.specialized.emulator import predict

TIMES = np.linspace(0, 4, 16)
X0 = {"height": zo.Real(0, 20, start=1.0), "rate": zo.Real(1e-3, 100), "shift": zo.Real(-5, 5)}
BOUNDS = np.array([[0, 1e-3, -5], [20, 100, 5]])
RANDOM = np.random.default_rng(0)
TRUTHS = RANDOM.uniform([2, 0.5, -1], [5, 2, 1], (40, 3))
NOISE = 0.02 * RANDOM.normal(size=(40, len(TIMES)))


def residuals(x, member, xp=np):
    times, series = member
    errors = x["height"] * xp.exp(-x["rate"] * times) + x["shift"] - series
    return {"early": errors[:4], "late": errors[4:]}


def member(truth, noise, times=TIMES):
    return times, truth[0] * np.exp(-truth[1] * times) + truth[2] + noise[: len(times)]


MEMBERS = list(map(member, TRUTHS, NOISE))


def least_sum(member, start):
    def flat(x):
        return np.concatenate(list(residuals(dict(zip(X0, x, strict=True)), member).values()))

    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
    start = np.clip(start, *BOUNDS)
    return 2 * scipy.optimize.least_squares(flat, start, bounds=BOUNDS, **tight).cost


def train(members, loss=residuals):
    options = {"max_evals": 24, "max_train_evals": 2000, "least_squares": True}
    return zo.meta_train(loss, X0, members[:24], members[24:32], **options)


def fit(optimizer, member, max_evals, gain=1):
    """The points that were evaluated, and the least sum of squares."""
    points = []

    def noted(x):
        points.append([x[name] for name in X0])
        return jax.tree.map(lambda errors: gain * errors, residuals(x, member))

    options = {"optimizer": optimizer, "max_evals": max_evals, "standard_errors": False}
    total = zo.least_squares(noted, X0, **options).fun
    return np.array(points), total


def excess(optimizer, max_evals, gain=1):
    """Of each new member's sum of squares, as a share of its least."""
    pairs = zip(MEMBERS[32:], TRUTHS[32:], strict=True)
    ratios = [fit(optimizer, m, max_evals, gain)[1] / least_sum(m, x) for m, x in pairs]
    return np.array(ratios) / gain**2 - 1


@pytest.fixture(scope="module")
def counted():
    calls = []
    return train(MEMBERS, lambda x, member: calls.append(x) or residuals(x, member)), calls


@pytest.fixture(scope="module")
def trained(counted):
    return counted[0]


def test_training_counts_every_call_and_keeps_within_its_budget_and_bounds(counted):
    trained, calls = counted
    points = np.array([[x[name] for name in X0] for x in calls])
    assert trained.nfev == len(calls) <= 2000
    assert np.all((BOUNDS[0] <= points) & (points <= BOUNDS[1]))


def test_the_second_evaluation_is_near_the_solution(trained):
    assert np.median(excess(trained.optimizer, 1)) > 10
    assert excess(trained.optimizer, 2).max() < 0.05


def test_the_predicted_jacobian_gains_before_any_could_be_measured(trained):
    """Smaller residuals make the jump fall short."""
    jumped, stepped = (excess(trained.optimizer, count, gain=0.9) for count in (2, 4))
    assert np.median(stepped / jumped) < 0.02


def test_the_descent_ends_at_full_accuracy(trained):
    assert excess(trained.optimizer, 40).max() < 1e-9


@pytest.mark.parametrize("truth", [(18, 6, -4), (0.5, 0.05, 3), (30, 1, 7)])
def test_a_member_unlike_the_training_is_solved_within_the_bounds(trained, truth):
    unlike = member(truth, NOISE[0])
    points, total = fit(trained.optimizer, unlike, 200)
    assert total < (1 + 1e-6) * least_sum(unlike, truth)
    assert np.all((BOUNDS[0] <= points) & (points <= BOUNDS[1]))


def test_after_a_jump_that_misses_it_goes_back_to_the_start(trained):
    """Data minus model has the same solution, but responds in the opposite way."""
    points, total = fit(trained.optimizer, MEMBERS[32], 60, gain=-1)
    np.testing.assert_array_equal(points[2], points[0])
    assert total < (1 + 1e-6) * least_sum(MEMBERS[32], TRUTHS[32])


def test_the_saved_file_makes_the_same_run_and_an_older_release_refuses_it(trained, tmp_path):
    trained.save(path := tmp_path / "fitter.safetensors")
    runs = (fit(each, MEMBERS[32], 10)[0] for each in (zo.pretrained(path), trained.optimizer))
    np.testing.assert_array_equal(*runs)
    with safetensors.safe_open(path, "np") as file:
        assert json.loads(file.metadata()["zo_l2l_jax"])["format_version"] == 2


def test_it_runs_under_jit_and_vmap_and_lowers_for_a_tpu(trained, tmp_path):
    trained.save(path := tmp_path / "fitter.safetensors")
    optimizer = zo.pretrained(path, num_residuals=len(TIMES))

    def solve(series):
        def flat(x):
            return jnp.concatenate(list(residuals(x, (jnp.asarray(TIMES), series), jnp).values()))

        def step(state, _):
            points, state = optimizer.ask(state)
            return optimizer.tell(state, jax.vmap(flat)(points)), None

        first = optimizer.init(jax.random.key(0), dict.fromkeys(X0, 1.0))
        return jnp.sum(flat(jax.lax.scan(step, first, length=5)[0].x) ** 2)

    series = jnp.asarray(np.array([each[1] for each in MEMBERS[32:]]))
    traced = compiled(jax.vmap(solve), series, hastily=True).trace(series)
    least = list(map(least_sum, MEMBERS[32:], TRUTHS[32:]))
    np.testing.assert_allclose(traced.lower().compile()(series), least, rtol=1e-3)
    assert not re.search(r"[<x]f64>", traced.lower(lowering_platforms=("tpu",)).as_text())


@pytest.mark.parametrize("lengths", [[16], [16, 13, 10]])
def test_residuals_that_do_not_line_up_leave_the_start_and_the_scales(lengths):
    random = np.random.default_rng(1)
    times = [random.permutation(TIMES)[: lengths[row % len(lengths)]] for row in range(40)]
    members = list(map(member, TRUTHS, NOISE, times))
    trained = train(members)
    assert set(trained.params) == {"network", "frame", "log_units"}
    frame, unit = trained.params["frame"], trained.params["log_units"][1]
    start = frame["start"] * [1, 0, 1] + [0, unit * np.exp(frame["start"][1]), 0]
    np.testing.assert_allclose(start, np.median(TRUTHS[:24], axis=0), atol=0.35)


def test_a_member_with_another_number_of_residuals_gets_no_jump(trained):
    shorter = member(TRUTHS[32], NOISE[32], TIMES[:11])
    assert fit(trained.optimizer, shorter, 40)[1] < (1 + 1e-6) * least_sum(shorter, TRUTHS[32])


def test_an_emulator_learns_a_response_that_depends_on_the_member():
    """Relative errors `f(z) / y - 1` change in proportion to `1 / y`, which the first ones show."""
    random, grid = np.random.default_rng(2), np.linspace(-1, 1, 7)

    def relative(z, truth):
        return np.expm1((z - truth) @ np.stack([np.ones(7), grid]))

    truths = 0.4 * random.uniform(-1, 1, (31, 1, 2))
    points = truths + 0.2 * random.normal(size=(31, 5, 2)) * (np.arange(5) > 0)[:, None]
    outputs = relative(points, truths)
    outputs[3, 2] = np.nan
    first = relative(0, truths)[:, 0]
    emulator = fit_emulator(first[:30], points[:30], outputs[:30])
    solution, jacobian = predict(emulator, first[30], -jnp.ones(2), jnp.ones(2))
    np.testing.assert_allclose(solution, truths[30, 0], atol=0.005)
    np.testing.assert_allclose(jacobian, np.stack([np.ones(7), grid], axis=1), atol=0.05)


def test_the_journals_of_earlier_fits_make_training_nearly_free(tmp_path):
    journals, calls = [tmp_path / f"{number}.jsonl" for number in range(24)], []
    for each, journal in zip(MEMBERS, journals, strict=False):
        options = {"max_evals": 30, "standard_errors": False, "journal": journal}
        zo.least_squares(lambda x, each=each: residuals(x, each), X0, **options)

    def counted(x, member):
        calls.append(any(member is each for each in MEMBERS[:24]))
        return residuals(x, member)

    options = {"max_evals": 24, "least_squares": True, "journals": journals}
    trained = zo.meta_train(counted, X0, MEMBERS[:24], MEMBERS[24:32], **options)
    assert trained.nfev == len(calls) < 500 and sum(calls) <= 4 * 24
    assert "emulator" in trained.params and np.median(excess(trained.optimizer, 6)) < 0.05
    with pytest.raises(zo.InputError, match="each of the 23 training problems"):
        zo.meta_train(counted, X0, MEMBERS[:23], MEMBERS[24:32], **options)
