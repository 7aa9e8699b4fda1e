"""What a solve returns."""

import dataclasses
import operator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from scg_jax._core.placement import allows_transfers, without_compiling
from scg_jax._core.status import UNDETERMINED, Status
from scg_jax._solver.history import History
from scg_jax._task import uncertainty
from scg_jax._task.state import State, contents_of, is_undetermined

_REMARK = "_remark"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a solve, as a pytree. Under `vmap` every array gains a leading axis.

    Attributes:
        success: With `gtol`, whether all is finite and max|jac| <= gtol. Without it, whether
            `x` is a local minimum, as nearly as the objective's precision allows.
        state: Pass it to `minimize` in place of x0 to resume.
    """

    success: Array
    state: State

    @property
    def x(self) -> Any:
        """The best point found, with the structure and dtypes of x0."""
        return self.state.x

    @property
    def fun(self) -> Array:
        """The objective at `x`."""
        return self.state.fun

    @property
    def jac(self) -> Any:
        """The gradient at `x`, as `jax.grad` gives it."""
        return self.state.jac

    @property
    def aux(self) -> Any:
        """The objective's second output at `x` if `has_aux`, else None."""
        return self.state.aux

    @property
    def multipliers(self) -> list[Any]:
        """For each constraint, like its output: the derivative of `fun` in its active limit.

        So it is 0 or more on a lower limit, 0 or less on an upper, and 0 between them.
        """
        return self.state.multipliers

    @property
    def violation(self) -> Array:
        """The most that a constraint lies beyond a limit at `x`, in its own units, or 0."""
        return self.state.violation

    @property
    def status(self) -> Array:
        """An integer array that compares equal to a `Status`."""
        return self.state.status

    @property
    def undetermined(self) -> Array:
        """Whether this is a success at which f does not determine x along some direction.

        Look for a symmetry, a redundant variable, separated data or a plateau. It is False after
        any failure, and with a `gtol`.
        """
        if isinstance(self.success, jax.ShapeDtypeStruct):  # in a result of `eval_shape`
            return self.success
        contents = contents_of(self.state)
        if contents.memory is None:
            return without_compiling(operator.and_, self.success, contents.undetermined)
        return without_compiling(
            lambda success, scalars: success & is_undetermined(scalars),
            self.success,
            contents.memory.scalars,
        )

    @property
    def nit(self) -> Array:
        """The number of iterations."""
        return self.state.nit

    @property
    def nfev(self) -> Array:
        """The number of evaluations, with or without a gradient."""
        return self.state.nfev

    @property
    def njev(self) -> Array:
        """The number of evaluations with a gradient."""
        return self.state.njev

    @property
    def nhev(self) -> Array:
        """The number of products of the Hessian with a vector."""
        return self.state.nhev

    @property
    @allows_transfers
    def history(self) -> History | None:
        """The per-iteration record, if one was asked for."""
        x, _, _, structure, history, *_ = contents_of(self.state)
        if history is None or history.x is None:
            return history
        return history._replace(
            x=structure.layout.assemble_path(history.x, x, structure.constants, self.status.ndim)
        )

    @property
    @allows_transfers
    def hess_inv(self) -> Array | None:
        """The inverse Hessian at `x`, in the order of `ravel_pytree(x)`, if it was asked for.

        A variable that is fixed or rests on a bound has a row and a column of 0, and one that the
        objective does not determine has NaN. All are NaN after a failure. A complex array counts
        twice: its real parts, and then its imaginary parts.
        """
        return uncertainty.whole_matrix(self.state)

    @allows_transfers
    def standard_errors(self, observations: ArrayLike | None = None) -> Any:
        """The standard error of each variable, as a pytree like x. It needs `hess_inv=True`.

        Args:
            observations: A number m takes the objective for any multiple of a sum of m squares,
                and estimates the noise from them. None counts the residuals of a
                `sum_of_squares`, and takes any other objective for a negative log-likelihood.

        Example:
            >>> import jax.numpy as jnp, scg_jax
            >>> y = jnp.array([9.8, 10.3, 9.9, 10.4])
            >>> fit = scg_jax.minimize(lambda mean: jnp.sum((y - mean) ** 2), 0.0, hess_inv=True)
            >>> print(f"{fit.x:.2f} +- {fit.standard_errors(observations=len(y)):.2f}")
            10.10 +- 0.15
        """
        return uncertainty.standard_errors(self.state, observations)

    @property
    @allows_transfers
    def message(self) -> str:
        """What happened and what to try next; for a batch, a line for each status in it."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("message exists only outside jit and vmap. Inside them, use status.")
        loose = np.sum(jax.device_get(self.undetermined))
        if np.ndim(self.status) == 0:
            text = Status(int(self.status)).message + f" {UNDETERMINED}" * bool(loose)
            text += vars(self).get(_REMARK, "")
            return text + self._worst_violation() if self.status == Status.INFEASIBLE else text
        lines = [
            f"{count} {status.name}: {status.message}" for status, count in _tally(self.status)
        ]
        return "\n".join(lines + [f"In {loose} of the successes: {UNDETERMINED}"] * bool(loose))

    @allows_transfers
    def __repr__(self) -> str:
        if not is_concrete(self.status):
            return f"Result(success={self.success!r}, state={self.state!r})"
        rows = self._batch_rows() if np.ndim(self.status) else self._single_rows()
        indent = "\n" + " " * 11
        return "\n".join(f"{name:>9}: " + text.replace("\n", indent) for name, text in rows.items())

    def _worst_violation(self) -> str:
        contents = contents_of(self.state)
        if contents.rows is None or contents.structure.row_layout is None:
            return ""
        violations = np.asarray(contents.rows.violations)
        name = contents.structure.row_layout.name(int(violations.argmax()))
        return f" The worst is {name}, which misses its limit by {violations.max():.3g}."

    def _single_rows(self) -> dict[str, str]:
        largest = max(np.max(np.abs(leaf), initial=0) for leaf in contents_of(self.state).jac)
        with np.printoptions(threshold=12, edgeitems=3):
            x = str(jax.tree.map(lambda leaf: _Plain(leaf), self.x))
        return {
            "success": str(bool(self.success)),
            "status": Status(int(self.status)).name,
            "message": self.message,
            "fun": str(self.fun),
            "x": x,
            "max|jac|": f"{float(largest):.3g}",
            **({"violation": f"{float(self.violation):.3g}"} if self.multipliers else {}),
            "nit": str(self.nit),
            "nfev": str(self.nfev),
            "njev": str(self.njev),
            "nhev": str(self.nhev),
        }

    def _batch_rows(self) -> dict[str, str]:
        names = ("fun", *["violation"] * bool(self.multipliers), "nit", "nfev", "njev")
        spreads = {name: _spread(getattr(self, name)) for name in names}
        loose = np.sum(jax.device_get(self.undetermined))
        remark = f", {loose} of them undetermined" if loose else ""
        return {
            "batch": str(np.shape(self.status)),
            "success": f"{np.sum(self.success)} of {np.size(self.success)}{remark}",
            "status": ", ".join(f"{count} {status.name}" for status, count in _tally(self.status)),
            **spreads,
        }


def add_remark(result: Result, remark: str) -> None:
    """For its message. It stays out of the pytree, whose structure the outcome must not change."""
    vars(result)[_REMARK] = remark


class _Plain:
    """Shows a leaf inside a container as `str` would, without dtypes."""

    def __init__(self, leaf: Any) -> None:
        self._text = str(leaf)

    def __repr__(self) -> str:
        return self._text


def is_concrete(status: Any) -> bool:
    is_array = isinstance(status, jax.Array | np.ndarray | np.generic)
    return is_array and not isinstance(status, jax.core.Tracer) and status.dtype == np.int32


def _tally(status: Array) -> list[tuple[Status, int]]:
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return [(Status(code), int(count)) for code, count in zip(codes, counts, strict=True)]


def _spread(values: Array) -> str:
    numbers = np.asarray(values, float)
    finite = numbers[np.isfinite(numbers)]
    if not finite.size:
        return "none finite"
    return f"min {finite.min():.8g}, median {np.median(finite):.8g}, max {finite.max():.8g}"
