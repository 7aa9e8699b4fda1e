"""Why a solve ended, and what to try next."""

import enum


class Status(enum.IntEnum):
    """Why a solve ended. `Result.status` is an integer array that compares equal to these."""

    RUNNING = 0
    CONVERGED = 1
    PRECISION_LIMIT = 2
    MAX_ITER = 3
    MAX_EVALS = 4
    LINE_SEARCH_FAILED = 5
    NONFINITE = 6
    UNBOUNDED = 7
    STOPPED = 8
    TIME_LIMIT = 9
    INFEASIBLE = 10

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return _MESSAGES[self]


# A solve with one of these has nothing but the user's own limits in its way.
UNFINISHED = (Status.RUNNING, Status.MAX_ITER, Status.MAX_EVALS, Status.STOPPED, Status.TIME_LIMIT)
UNDETERMINED = (
    "x is undetermined along some direction, in which f is flat to within rounding: look for a "
    "symmetry, a redundant variable, separated data or a plateau, or use float64."
)
_MESSAGES = {
    Status.RUNNING: "The solve has not finished. Step again, or pass the state to minimize.",
    Status.CONVERGED: (
        "x is a minimum as nearly as the objective's precision allows or, if gtol was given, "
        "the gradient is within it."
    ),
    Status.PRECISION_LIMIT: (
        "Rounding in this dtype stops further progress, before the gradient is within gtol or, "
        "with none, before x is shown to be a minimum. Use float64, centre the data, or raise gtol."
    ),
    Status.MAX_ITER: (
        "The iteration limit was reached. Resume from result.state with a larger maxiter, "
        "or try method=SCG(memory=10)."
    ),
    Status.MAX_EVALS: (
        "The evaluation limit was reached. Resume from result.state with a larger maxfev."
    ),
    Status.LINE_SEARCH_FAILED: (
        "No step makes progress, though the gradient is not small. Check that the gradient is "
        "right, and that the objective has no kink, edge or pole near x, such as a spread that "
        "shrinks to 0. If all is well, use float64."
    ),
    Status.NONFINITE: (
        "x, the objective or its gradient is NaN or infinite. Start from another point, and "
        "look for sqrt, log, norm or a division at zero."
    ),
    Status.UNBOUNDED: (
        "The objective falls without limit. Check its sign, or add a term that holds x in."
    ),
    Status.STOPPED: "The stop function ended the solve. Resume from result.state to go on.",
    Status.TIME_LIMIT: "The time limit was reached. Resume from result.state to go on.",
    Status.INFEASIBLE: (
        "The constraints cannot all be met near x, where no step lowers their violation. Look for "
        "limits or bounds that contradict each other, or start from another point."
    ),
}
