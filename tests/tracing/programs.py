"""Functions of four numbers between 0 and 1, made of JAX's own functions and transformations."""

import contextlib
import inspect
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.experimental import io_callback, jet, sparse
from jax.experimental.ode import odeint
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jax.scipy import fft, integrate, interpolate, linalg, ndimage, signal, special, stats
from jax.scipy.sparse import linalg as iterative
from jax.scipy.spatial.transform import Rotation

X = np.array([0.3, 0.8, 0.55, 0.15])
UPGRADES = ("jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3")


@contextlib.contextmanager
def upgraded(flags=UPGRADES):
    """With the defaults that JAX has announced, as far as this version knows them."""
    before = {flag: value for flag, value in jax.config.values.items() if flag in flags}
    try:
        for flag in before:
            jax.config.update(flag, True)
        yield
    finally:
        for flag, value in before.items():
            jax.config.update(flag, value)


def matrix(x):
    return jnp.outer(x, x) + jnp.diag(1 + x)


def key():
    return jax.random.key(3)


def decay(rate, weight=1.0):
    return odeint(lambda y, t: -weight * rate * y, jnp.ones_like(rate), jnp.linspace(0, 1, 3))


def halved(y):
    return lax.while_loop(lambda y: y > 0.2, lambda y: 0.5 * y, y)


def own_vjp(function, **options):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (wrapped(x), x), lambda x, g: jax.vjp(function, x)[1](g), **options)
    return wrapped


def own_jvp(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda xs, tangents: (wrapped(*xs), jax.jvp(function, xs, tangents)[1]))
    return wrapped


def on_host(function, x):
    """Without a rule for `vmap`."""
    return jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


def exp_with_slope(slope):
    exp = jax.custom_jvp(jnp.exp)
    exp.defjvps(lambda tangent, _, x: tangent * slope(x))
    return exp


def bare_primitive(function, slope=None):
    """It has no rule for `vmap`, and without `slope` none for a derivative."""
    primitive = Primitive("bare")
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    if slope is not None:
        ad.defjvp(primitive, lambda tangent, x: tangent * slope(x))
    return primitive.bind


def root(x):
    def newton(f, y):
        return lax.fori_loop(0, 20, lambda _, y: y - f(y) / (3 * y**2), y)

    def divide(linear, y):
        return y / linear(np.ones(y.shape))

    return lax.custom_root(lambda y: y**3 - 2.0 * x, jnp.ones_like(x), newton, divide)


def own_vmap(x):
    sine = jax.custom_batching.custom_vmap(jnp.sin)
    sine.def_vmap(lambda _, batched, x: (jnp.sin(x), batched[0]))
    return jax.vmap(sine)(x)


def sharded(x):
    mesh = jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Auto,))

    def part(x):
        y = lax.scan(lambda y, _: (1.5 * jnp.sin(y), None), jax.nn.relu(x), length=2)[0]
        return lax.psum(y, "i")

    return jax.shard_map(part, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P())(x)


def in_a_ref(x, control):
    total = jax.new_ref(x)

    def update():
        total[...] = 1.5 * jnp.sin(total[...])

    control(update)
    return total[...]


def named(policy, weight=1.5):
    def block(x):
        return jnp.sin(checkpoint_name(jnp.exp(weight * x), "a"))

    return jax.checkpoint(block, policy=policy)


def printed(x):
    jax.debug.callback(lambda _: None, x)
    io_callback(lambda: None, None)
    return x**3


def weak_number_into_a_rule(x):
    scaled = jax.custom_vjp(lambda x, a: a * x**2)
    scaled.defvjp(lambda x, a: (a * x**2, (x, a)), lambda at, g: (2 * at[1] * at[0] * g, None))
    tilted = own_jvp(lambda x, a: a * x**2)
    return scaled(x.astype("float32"), 1.5) + tilted(x.astype("float32"), 2.5)


def rule_that_closes_over_a_value(x):
    weight = jnp.exp(jnp.arange(4.0))
    scaled = jax.custom_jvp(lambda x: weight * x**3)
    scaled.defjvps(lambda tangent, _, x: 3 * weight * x**2 * tangent)
    return scaled(x)


def backward_rule_that_closes_over_a_value(x):
    limit = jnp.exp(jnp.arange(4.0))
    clipped = jax.custom_vjp(lambda x: x)
    clipped.defvjp(lambda x: (x, None), lambda _, g: (jnp.clip(g, -99 * limit, 99 * limit),))
    return clipped(x) ** 3


def _scanned(y, **settings):
    return lax.scan(lambda c, e: (jnp.sin(c + 1.5 * e), c), 0.1, y, **settings)


POLICIES = jax.checkpoint_policies
TRANSFORMED = {
    "odeint": decay,
    "vmap of odeint": jax.vmap(decay),
    "vmap of while": lambda x: x * jax.vmap(halved)(lax.stop_gradient(x)) * x,
    "vmap of vmap of while": lambda x: jax.vmap(jax.vmap(own_vjp(lambda y: y**3)))(
        (x * jax.vmap(jax.vmap(halved))(lax.stop_gradient(x).reshape(2, 2)).ravel()).reshape(2, 2)
    ),
    "vmap of fori_loop": lambda x: (
        x**2
        * jax.vmap(
            lambda n: jax.random.uniform(
                lax.fori_loop(0, n, lambda i, k: jax.random.fold_in(k, i), key())
            )
        )(jnp.arange(4))
    ),
    "vmap of cond": jax.vmap(lambda y: lax.cond(y > 0.5, jnp.sin, jnp.exp, y)),
    "vmap of switch": jax.vmap(lambda y: lax.switch(jnp.int32(3 * y), [jnp.sin, jnp.exp], y)),
    "vmap of scan": lambda x: jax.vmap(_scanned)(x.reshape(2, 2)),
    "named vmap": jax.vmap(lambda y: y * lax.psum(y**2, "i"), axis_name="i"),
    "cond": lambda x: lax.cond(x[0] > 0.5, jnp.sin, lambda x: 1.5 * x**3, x),
    "scan": partial(_scanned, reverse=True, unroll=2),
    "empty scan": lambda x: (_scanned(x[:0]), x**3),
    "scan that forwards": lambda x: lax.scan(lambda c, e: ((c[0], c[0] * c[1]), e), (x, x), x),
    "map": lambda x: lax.map(lambda y: 1.5 * y**3, x, batch_size=3),
    "associative_scan": partial(lax.associative_scan, jnp.multiply),
    "checkpoint": jax.checkpoint(lambda x: _scanned(x), prevent_cse=False),
    "checkpoint with names": named(POLICIES.save_only_these_names("a")),
    "checkpoint of a rule": jax.checkpoint(lambda x: jax.nn.relu(x) ** 3),
    "grad of checkpoint": jax.grad(lambda x: named(POLICIES.dots_saveable)(x).sum()),
    "grad of scan": jax.grad(lambda x: _scanned(x)[0]),
    "hessian": jax.hessian(jax.jit(lambda x: jax.nn.softplus(x).prod())),
    "linear_transpose": lambda x: jax.linear_transpose(lambda v: matrix(x) @ v, x)(x),
    "jet": lambda x: jet.jet(jnp.sin, (x,), ((x, x),)),
    "jit": jax.jit(jax.jit(lambda x: 1.5 * x**3), inline=True),
    "named_call": jax.named_call(lambda x: 1.5 * x**3, name="cube"),
    "platform_dependent": lambda x: lax.platform_dependent(x, tpu=jnp.cos, default=jnp.sin),
    "optimization_barrier": lambda x: lax.optimization_barrier(x) ** 3,
    "custom_jvp": own_jvp(lambda x: 1.5 * x**3),
    "custom_vjp": lambda x: own_vjp(lambda x: 1.5 * x**3)(x),
    "custom_vjp with optimize_remat": lambda x: own_vjp(jnp.sin, optimize_remat=True)(x),
    "custom_vjp in a scan": lambda x: lax.map(own_vjp(jnp.sin), x),
    "custom_vjp in a rule": lambda x: exp_with_slope(own_vjp(jnp.exp))(x),
    "custom_gradient": lambda x: jax.custom_gradient(lambda x: (x**2, lambda g: 2 * x * g))(x),
    "weak number into a rule": weak_number_into_a_rule,
    "rule that closes over a value": rule_that_closes_over_a_value,
    "backward rule that closes over a value": backward_rule_that_closes_over_a_value,
    "custom_root": root,
    "vmap of custom_root": jax.vmap(root),
    "custom_linear_solve": lambda x: lax.custom_linear_solve(
        lambda v: 1.5 * x * v, jnp.sin(x), lambda _, b: b / (1.5 * x), symmetric=True
    ),
    "custom_vmap": lambda x: x**2 * own_vmap(lax.stop_gradient(x)),
    "shard_map": sharded,
    "ref": partial(in_a_ref, control=lambda update: update()),
    "ref in jit": partial(in_a_ref, control=lambda update: jax.jit(update)()),
    "ref in cond": partial(in_a_ref, control=lambda update: lax.cond(True, update, lambda: None)),
    "ref in scan": partial(
        in_a_ref, control=lambda update: lax.scan(lambda *_: (update(), None), None, length=2)
    ),
    "callbacks": printed,
    "slope from the host": exp_with_slope(partial(on_host, np.exp)),
    "slope without a derivative": bare_primitive(jnp.exp, bare_primitive(jnp.exp)),
    "cg": lambda x: iterative.cg(matrix(x), x, tol=1e-12)[0],
    "vmap of cg": lambda x: jax.vmap(lambda b: iterative.cg(matrix(x), b, tol=1e-12)[0])(matrix(x)),
    "bicgstab": lambda x: iterative.bicgstab(matrix(x), x, tol=1e-12)[0],
    "gmres": lambda x: iterative.gmres(matrix(x), x, tol=1e-12)[0],
    "BCOO": lambda x: (
        sparse.BCOO((x, np.array([[0, 1], [1, 1], [2, 0], [3, 3]])), shape=(4, 4)) @ x
    ),
    "BCSR": lambda x: sparse.BCSR.fromdense(matrix(x), nse=16) @ x,
    "sparsify": lambda x: sparse.sparsify(lambda m: (m * 1.5).T @ x)(
        sparse.BCOO.fromdense(matrix(x), nse=16)
    ),
}

ARRAYS = {
    "sort": lambda x: jnp.sort(x) * x[jnp.argsort(x)] * lax.top_k(x, 4)[0],
    "quantile": lambda x: (jnp.quantile(x, 0.3), jnp.median(x), jnp.nanvar(x)),
    "interp": lambda x: jnp.interp(x, jnp.linspace(0, 1, 4), x**2),
    "searchsorted": lambda x: x[jnp.searchsorted(jnp.linspace(0, 2, 4), x)] ** 3,
    "nonzero": lambda x: x[jnp.nonzero(x > 0.5, size=2)] ** 3,
    "unique": lambda x: jnp.unique(x, size=4) ** 3,
    "ldexp": lambda x: jnp.ldexp(*jnp.frexp(x)) ** 3,
    "einsum": lambda x: jnp.einsum("i,ij,j", x, matrix(x), x),
    "scatter": lambda x: (x.at[np.array([0, 0, 2])].add(x[1:] ** 2), x.at[1].max(x[0])),
    "segment_sum": lambda x: jax.ops.segment_sum(x**3, np.array([0, 1, 1, 0]), 2),
    "cumulative": lambda x: (jnp.cumprod(x), lax.cumlogsumexp(x), lax.cummax(x)),
    "reduce": lambda x: lax.reduce(x, 1.0, lambda a, b: a * b, (0,)),
    "reduce_window": lambda x: lax.reduce_window(x**3, -np.inf, lax.max, (2,), (1,), "VALID"),
    "piecewise": lambda x: jnp.piecewise(x, [x > 0.5], [jnp.sin, jnp.exp]),
    "polynomials": lambda x: (jnp.polyval(x, x), jnp.polyfit(x, x**3, 1), jnp.poly(x)),
    "sinc": lambda x: (jnp.sinc(x), jnp.hypot(x, 1.5), jnp.logaddexp(x, 1.5), jnp.i0(x)),
    "pad": lambda x: jnp.pad(x**3, 2, "reflect"),
    "trapezoid": lambda x: integrate.trapezoid(x**2, x),
    "resize": lambda x: jax.image.resize(x**3, (7,), "cubic"),
    "map_coordinates": lambda x: ndimage.map_coordinates(matrix(x), [3 * x, 2 * x], 1),
    "grid": lambda x: interpolate.RegularGridInterpolator((np.arange(4.0),), x**2)(x[:, None]),
    "rotation": lambda x: Rotation.from_rotvec(x[:3]).apply(x[1:]),
    "convolve": lambda x: (signal.convolve(x, x), signal.fftconvolve(x, x), signal.detrend(x**3)),
    "correlate2d": lambda x: signal.correlate2d(matrix(x), matrix(x)),
    "welch": lambda x: signal.welch(jnp.tile(x, 4), nperseg=8)[1],
    "fft": lambda x: (jnp.fft.fft(x**3), jnp.fft.irfft(x**3), jnp.fft.fft2(matrix(x)), fft.dct(x)),
    "normal": lambda x: jax.random.multivariate_normal(key(), x, matrix(x)),
    "truncated_normal": lambda x: jax.random.truncated_normal(key(), -x, x),
    "gamma": lambda x: jax.random.gamma(key(), 1 + x),
    "beta": lambda x: jax.random.beta(key(), 1 + x, 2.0),
    "dirichlet": lambda x: jax.random.dirichlet(key(), 1 + x),
    "poisson": lambda x: x**3 * jax.random.poisson(key(), 3.0, (4,)),
    "permutation": lambda x: jax.random.permutation(key(), x) ** 3,
    "attention": lambda x: jax.nn.dot_product_attention(*[x.reshape(2, 1, 2)] * 3),
    "kde": lambda x: stats.gaussian_kde(x).logpdf(x),
    "multivariate_normal": lambda x: stats.multivariate_normal.logpdf(x, x**2, matrix(x)),
    "dirichlet.logpdf": lambda x: stats.dirichlet.logpdf(x / x.sum(), 1 + x),
    "multinomial.logpmf": lambda x: stats.multinomial.logpmf(np.arange(4), 6, x / x.sum()),
    "cho_solve": lambda x: linalg.cho_solve(linalg.cho_factor(matrix(x)), x),
    "lu_solve": lambda x: linalg.lu_solve(linalg.lu_factor(matrix(x)), x),
    "matrix_power": lambda x: jnp.linalg.matrix_power(matrix(x), -3),
    "tridiagonal_solve": lambda x: lax.linalg.tridiagonal_solve(x, 3 + x, x, x[:, None]),
}


def _applied(function, argument):
    """With a value for each parameter that has no default, given its name and place."""
    parameters = inspect.signature(function).parameters.values()
    names = [p.name for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]
    return lambda x: function(*[argument(x, name, at) for at, name in enumerate(names)])


def _number(x, name, at):
    if name in ("n", "k", "d"):
        return 2
    return 1 + at + x if name in ("a", "b", "c", "df") else x


def _matrix(x, name, at):
    return matrix(x) + at * jnp.eye(4)


def functions_of(*modules):
    """Every one, with arguments that suit most of them."""
    return {
        f"{module.__name__}.{name}": _applied(
            function, _matrix if module.__name__.endswith("linalg") else _number
        )
        for module in modules
        for name, function in vars(module).items()
        if callable(function) and not inspect.isclass(function) and not name.startswith("_")
    }


MODULES = {
    "special": [special],
    "nn": [jax.nn],
    "linalg": [jnp.linalg, linalg],
    "stats": [item for item in vars(stats).values() if inspect.ismodule(item)],
}
