"""What to write in place of options that come from SciPy, or that belong to a method."""

from typing import Any

_OPTIONS = {
    "tol": "Write gtol=, which bounds the gradient's largest entry, or leave it out.",
    "options": "Write its entries as keywords, such as maxiter=500 and gtol=1e-6.",
    "disp": "Write progress=True, or print the result.",
    **dict.fromkeys(("maxfun", "max_nfev"), "Write maxfev=."),
    "x_scale": "Leave it out: the solver finds the scale of each variable.",
    "sigma": "Divide the residuals by it.",
    "kwargs": "Pass them as args, or bind them with functools.partial.",
    "verbose": "Write progress=True, or print the result.",
    **dict.fromkeys(("loss", "f_scale"), "It belongs to least_squares and sum_of_squares."),
    "return_all": 'Write history="x".',
    "preconditioner": "Write method=scg_jax.SCG(preconditioner=...).",
    "rescale": "Write method=scg_jax.SCG(rescale=...).",
    "safeguarded": 'Write method=scg_jax.methods.CG("hs", safeguarded=False), or the like.',
    **dict.fromkeys(("memory", "maxcor"), "Write method=scg_jax.SCG(memory=10)."),
    **dict.fromkeys(("hess", "hessp"), "Leave it out: the Hessian comes from autodiff."),
    **dict.fromkeys(("ftol", "xtol"), "Leave it out, to solve as far as the precision allows."),
    **dict.fromkeys(("max_iter", "max_steps"), "Write maxiter=."),
}
_QUASI_NEWTON = ("l-bfgs-b", "l-bfgs", "lbfgs", "lbfgsb", "bfgs")


def for_option(name: str) -> str:
    return f" {_OPTIONS[name]}" if name in _OPTIONS else ""


def for_method(method: Any) -> str:
    name = method.lower() if isinstance(method, str) else None
    if name in ("lm", "trf", "dogbox"):
        return " Leave it out: least_squares takes damped Gauss-Newton steps by itself."
    if name in _QUASI_NEWTON:
        return f" In place of {method!r}, write method=scg_jax.SCG(memory=10), or leave it out."
    return ' For SciPy\'s "CG", write "prp+", or leave method out.' if name == "cg" else ""


def for_jac(jac: Any) -> str:
    if jac is True:
        return " Let fun return the value alone, and leave jac out, or pass the gradient as jac."
    return " Leave it out for autodiff."
