"""Standard errors at a given minimum, so that no search has to be compiled or trusted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import zo_l2l_jax as zo
from benchmarks.least_squares import nist
from tests.minimization.conftest import Recorded
from zo_l2l_jax.core.optimizer import Needs, Verdict

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class State(NamedTuple):
    x: jax.Array
    is_done: jax.Array


def staying(is_noisy=False):
    """An optimizer that evaluates the start, and has then converged."""
    return zo.Optimizer(
        init=lambda key, x0: State(x0, jnp.array(False)),
        ask=lambda state: (jax.tree.map(lambda leaf: leaf[None], state.x), state),
        tell=lambda state, values: state._replace(is_done=jnp.array(True)),
        num_points=1,
        needs=Needs(values="exact"),
        verdict=lambda state: Verdict(state.x, 0.0, is_noisy, state.is_done),
    )


STAY = staying()
T = np.linspace(0, 4, 40)
NOISE = 0.05 * np.random.default_rng(0).normal(size=40)
Y = 3 * np.exp(-0.7 * T) + 0.5 + NOISE


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - Y


def decay_jacobian(p):
    return np.stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones(40)], axis=1)


def solved(**options):
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    return scipy.optimize.least_squares(decay, [3, 1, 0], decay_jacobian, **tight, **options).x


def textbook(jacobian, residuals):
    variance = residuals @ residuals / (len(residuals) - jacobian.shape[1])
    return variance * np.linalg.inv(jacobian.T @ jacobian)


BEST = solved()
COVARIANCE = textbook(decay_jacobian(BEST), decay(BEST))
ERRORS = np.sqrt(np.diag(COVARIANCE))


def at(x, residuals=decay, **options):
    return zo.least_squares(residuals, x, **{"optimizer": STAY} | options)


def test_a_plain_fit_costs_two_evaluations_a_parameter_and_matches_the_closed_form():
    fun = Recorded(decay)
    fit = at(BEST, fun)
    assert fit.nfev == len(fun.points) == len(fit.history) == 1 + 6
    np.testing.assert_allclose(fit.jacobian, decay_jacobian(BEST), atol=1e-8)
    np.testing.assert_allclose(fit.covariance, COVARIANCE, rtol=1e-6)
    np.testing.assert_allclose(fit.correlation, COVARIANCE / np.outer(ERRORS, ERRORS), rtol=1e-6)
    assert (fit.degrees_of_freedom, fit.not_known, fit.undetermined) == (37, None, ())
    assert f"{ERRORS[1]:.4g} ({ERRORS[1] / BEST[1]:.2%})" in fit.summary() == str(fit)
    assert f"{fit.correlation[1, 2]:+.4f}  x[1], x[2]" in fit.summary()


@pytest.mark.parametrize("name", sorted(set(nist.MODELS) - {"Lanczos1"}))
def test_nists_certified_standard_deviations(shared, name):
    """Lanczos1's residuals are smaller than the rounding of its certified parameters."""
    data = nist.load(shared / "data/nist", name)
    fit = at(data.parameters, data.residuals)
    np.testing.assert_allclose(fit.standard_errors, data.standard_deviations, rtol=1e-4)
    assert fit.nfev <= 1 + 4 * len(data.parameters)


@pytest.mark.parametrize(
    ("scale", "shift"),
    [(1e-12, 0), (1e12, 0), (1, -BEST), (1e-9, -BEST), (1e3, -BEST), (1, 1e7)],
)
def test_steps_suit_parameters_of_any_size_and_at_any_offset(scale, shift):
    fit = at(scale * (BEST + shift), np.errstate(all="ignore")(lambda p: decay(p / scale - shift)))
    np.testing.assert_allclose(fit.standard_errors, scale * ERRORS, rtol=1e-2)


@pytest.mark.parametrize(
    ("x", "residuals"),
    [
        (BEST, lambda p: decay(p).round(5)),
        (BEST, lambda p: np.float32(decay(p) + Y) - Y),
        (BEST, lambda p: decay(np.float32(p))),
        (np.float32(BEST), decay),
        (jnp.array(BEST), lambda p: p[0] * jnp.exp(-p[1] * T) + p[2] - Y),
    ],
)
def test_steps_rise_above_rounding(x, residuals):
    np.testing.assert_allclose(at(x, residuals).standard_errors, ERRORS, rtol=1e-2)


@pytest.mark.parametrize("is_noisy", [False, True])
@pytest.mark.parametrize("level", [1e-6, 1e-4, 1e-3, 1e-2, 1e-1])
def test_under_noise_an_error_bar_is_right_or_not_given(level, is_noisy):
    rng = np.random.default_rng(1)
    fit = at(BEST, lambda p: decay(p) + level * rng.normal(size=40), optimizer=staying(is_noisy))
    if level <= 1e-3 or not fit.not_known:
        np.testing.assert_allclose(fit.standard_errors, ERRORS, rtol=0.05)
    else:
        assert np.isnan(fit.standard_errors).all()


def test_probes_keep_within_bounds_and_a_parameter_at_one_has_no_error_bar():
    bounds = ([-np.inf] * 3, [np.inf, 0.6, np.inf])
    tight = scipy.optimize.least_squares(lambda q: decay([q[0], 0.6, q[1]]), [3, 0], xtol=1e-15).x
    x, fun = np.array([tight[0], 0.6, tight[1]]), Recorded(decay)
    fit = at(x, fun, bounds=bounds)
    assert np.max(fun.points, axis=0)[1] == 0.6
    np.testing.assert_allclose(fit.jacobian, decay_jacobian(x), atol=1e-7)
    expected = np.sqrt(np.diag(textbook(decay_jacobian(x), decay(x)))) * [1, np.nan, 1]
    np.testing.assert_allclose(fit.standard_errors, expected, rtol=1e-5)
    assert fit.at_bounds == ("x[1]",) and "at a bound" in fit.summary()


def test_a_fixed_parameter_takes_no_degree_of_freedom():
    fit = at([BEST[0], zo.Real(BEST[1], BEST[1]), BEST[2]])
    expected = np.sqrt(np.diag(textbook(decay_jacobian(BEST)[:, ::2], decay(BEST))))
    np.testing.assert_allclose(fit.standard_errors, [expected[0], 0, expected[1]], rtol=1e-6)
    assert fit.degrees_of_freedom == 38
    assert at(BEST, bounds=(BEST, BEST)).standard_errors.tolist() == [0, 0, 0]


def test_errors_of_log_variables_are_in_the_users_units():
    fit = at([zo.Real(1e-3, 1e3, log=True, start=x) for x in BEST])
    np.testing.assert_allclose(fit.standard_errors, ERRORS, rtol=1e-6)


def test_probes_avoid_a_side_that_fails():
    fit = at(BEST, lambda p: decay(p) if p[1] < BEST[1] + 1e-9 else np.nan)
    np.testing.assert_allclose(fit.standard_errors, ERRORS, rtol=1e-5)


@pytest.mark.parametrize(
    ("amplitude", "extra", "names"),
    [
        (lambda p: p["a"] * p["b"], 1.0, ("a", "b")),
        (lambda p: p["a"] + p["b"], 0.0, ("a", "b")),
        (lambda p: p["a"], 1.0, ("b",)),
        (lambda p: p["a"] + T * np.exp(-p["b"] * (1 + T)), 30.0, ("b",)),
    ],
)
def test_a_warning_names_what_the_data_does_not_determine(amplitude, extra, names):
    x = {"a": BEST[0], "b": extra, "k": BEST[1], "z": BEST[2]}
    with pytest.warns(UserWarning, match=f"does not determine {', '.join(names)}:"):
        fit = at(x, lambda p: decay([amplitude(p), p["k"], p["z"]]))
    assert fit.undetermined == names
    assert all(fit.standard_errors[name] > 1e6 for name in names)
    if extra != 30:
        errors = [fit.standard_errors[name] for name in "kz"]
        np.testing.assert_allclose(errors, ERRORS[1:], rtol=1e-4)


def test_fewer_residuals_than_parameters():
    def residuals(p):
        return [p[0] + p[1] - 3, (p[2] - 4) / 0.5]

    with pytest.warns(UserWarning, match=r"determine x\[0\], x\[1\]:"):
        scattered, absolute = (at([1, 2, 4], residuals, absolute_sigma=a) for a in (False, True))
    np.testing.assert_allclose(scattered.standard_errors, [np.inf, np.inf, np.nan])
    assert "too few" in scattered.not_known
    np.testing.assert_allclose(absolute.standard_errors, [np.inf, np.inf, 0.5])


def test_exact_data_has_errors_near_0():
    fit = at(np.array([3, 0.7, 0.5]) + 1e-9, lambda p: decay(p) + NOISE)
    assert fit.standard_errors.max() < 1e-8


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_errors_match_the_scatter_of_repeated_fits(loss):
    rng, design = np.random.default_rng(2), np.vander(np.linspace(-1, 1, 100), 3)
    slopes, errors = [], []
    for repeat in range(200):
        y = rng.normal(size=100) * np.where(rng.random(100) < 0.1, 20, 1)
        options = {"loss": loss, "f_scale": 2.5}
        x = scipy.optimize.least_squares(
            lambda p, y=y: design @ p - y, np.zeros(3), lambda p: design, **options
        ).x
        slopes.append(x[1])
        if repeat < 10:
            errors.append(at(x, lambda p, y=y: design @ p - y, **options).standard_errors[1])
    assert np.mean(errors) == pytest.approx(np.std(slopes), rel=0.15)


@pytest.mark.parametrize(
    ("x", "residuals", "options", "reason"),
    [
        (BEST * 1.1, decay, {}, "not reached a minimum"),
        (
            BEST,
            lambda p: decay(p) + abs(p[1] - BEST[1]) * 99 * np.sign(decay(BEST)),
            {},
            "too rough",
        ),
        (BEST, decay, {"max_evals": 6}, "Raise max_evals"),
        (BEST, lambda p: decay(p).round(4), {"max_evals": 7}, "Raise max_evals"),
        (BEST, decay, {"target": 1}, "standard_errors=True"),
        (BEST, decay, {"standard_errors": False}, "not asked for"),
    ],
)
def test_errors_that_are_not_known_are_nan_with_a_reason(x, residuals, options, reason):
    fit = at(x, residuals, **options)
    assert np.isnan(fit.standard_errors).all() and fit.covariance is None
    assert reason in fit.not_known and fit.not_known in fit.summary()
    assert fit.nfev <= options.get("max_evals", 37)


def test_errors_that_were_asked_for_are_given_or_missed_aloud():
    np.testing.assert_allclose(at(BEST, target=1, standard_errors=True).standard_errors, ERRORS)
    with pytest.warns(UserWarning, match="not known"):
        at(BEST, max_evals=3, standard_errors=True)
