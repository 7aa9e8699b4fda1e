"""Smooth minimisation in JAX by a spectral conjugate gradient method."""

from scg_jax import methods, plot, problems, profiles
from scg_jax._api.basin_hopping import basin_hopping
from scg_jax._api.intervals.profile import Intervals, profile_intervals
from scg_jax._api.least_squares import least_squares
from scg_jax._api.minimize import Solver, minimize
from scg_jax._api.multistart import multistart
from scg_jax._api.optax.transform import as_optax
from scg_jax._api.saving.results import load, save
from scg_jax._api.scipy.method import scipy_method
from scg_jax._batch.hopping.result import HoppingResult
from scg_jax._batch.minima import Minima
from scg_jax._batch.result import BatchResult
from scg_jax._batch.starts import sample_starts
from scg_jax._core.status import Status
from scg_jax._inputs.constraints import Constraint
from scg_jax._inputs.squares import sum_of_squares
from scg_jax._methods.spectral import SCG, SCGMMWLS
from scg_jax._task.implicit_options import Implicit
from scg_jax._task.result import Result
from scg_jax._task.state import State

__all__ = [
    "SCG",
    "SCGMMWLS",
    "BatchResult",
    "Constraint",
    "HoppingResult",
    "Implicit",
    "Intervals",
    "Minima",
    "Result",
    "Solver",
    "State",
    "Status",
    "as_optax",
    "basin_hopping",
    "least_squares",
    "load",
    "methods",
    "minimize",
    "multistart",
    "plot",
    "problems",
    "profile_intervals",
    "profiles",
    "sample_starts",
    "save",
    "scipy_method",
    "sum_of_squares",
]
