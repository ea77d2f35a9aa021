"""Minimizing a function in one call."""

from zo_l2l_jax.minimization.driver import minimize
from zo_l2l_jax.minimization.fitting.driver import least_squares
from zo_l2l_jax.minimization.fitting.result import LeastSquaresResult
from zo_l2l_jax.minimization.kinds import Choice, Integer, Real
from zo_l2l_jax.minimization.result import MinimizeResult
from zo_l2l_jax.minimization.scipy_adapter import scipy_method
from zo_l2l_jax.minimization.storage import load_state, save_state

__all__ = [
    "Choice",
    "Integer",
    "LeastSquaresResult",
    "MinimizeResult",
    "Real",
    "least_squares",
    "load_state",
    "minimize",
    "save_state",
    "scipy_method",
]
