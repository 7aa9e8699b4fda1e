"""The value, gradient and Hessian product of a function, by JAX and by the replay of its trace."""

import jax
import jax.numpy as jnp
import numpy as np
from programs import X

from scg_jax._inputs.arguments import trace
from scg_jax._inputs.derivatives import to_objective
from scg_jax._tracing.call import CallContext

VECTOR = np.array([1.0, -2.0, 0.5, 3.0])


def as_scalar(function):
    def scalar(x):
        with jax.numpy_rank_promotion("allow"):
            leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(function(x))]
        return sum(jnp.sum(jnp.abs(leaf + 2 + np.arange(leaf.size)) ** 2) for leaf in leaves)

    return scalar


def by_jax(fun, is_compiled=True):
    """The product is None if JAX has none."""
    x, vector = jnp.asarray(X), jnp.asarray(VECTOR)
    with jax.disable_jit(not is_compiled):
        try:
            found = jax.jit(lambda x: jax.jvp(jax.value_and_grad(fun), (x,), (vector,)))(x)
        except (NotImplementedError, TypeError, ValueError):
            return *jax.jit(jax.value_and_grad(fun))(x), None
    return *found[0], found[1][1]


def by_replay(fun, is_compiled=True):
    call = CallContext()
    recording = trace("fun", lambda _, __, x: (fun(*x), []), [], (), [X])
    objective = to_objective(recording, None, False, [X], call)
    with jax.disable_jit(not is_compiled):
        return call.finish(call.run(_evaluate, objective, [jnp.asarray(X)]))


def _evaluate(objective, x):
    unit = jnp.ones((), x[0].dtype)
    product = objective.hessian(x, unit)
    gradient = objective.evaluate(x, unit).gradient[0]
    return objective.value(x), gradient, product and product([jnp.asarray(VECTOR)])[0]


def traced_at_x(function):
    return CallContext().traced(trace("fun", lambda _, __, x: function(x), [], (), X))
