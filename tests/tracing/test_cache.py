"""Every call solves the problem that was passed, and compiles only a new computation."""

import concurrent.futures
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import no_compiling
from numpy.testing import assert_allclose, assert_array_equal

import scg_jax
from scg_jax import minimize
from scg_jax._core.cache import CAPACITY, Cache
from scg_jax._tracing.traced import record, to_traced

X0 = np.zeros(2)
QUICK = {
    "gtol": 1e-5,
    "method": scg_jax.methods.CG("prp+", safeguarded=False),
}  # its program is the smallest


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


class Model:
    def __init__(self):
        self.parts = {"inner": [types.SimpleNamespace(target=np.ones(2))]}

    @property
    def target(self):
        return self.parts["inner"][0].target

    def loss(self, x):
        return distance(x, self.target)


def by_minimize(fun):
    return minimize(fun, X0).x


def by_solver(fun):
    solver = scg_jax.Solver(fun, **QUICK)
    state = solver.init(X0)
    while np.asarray(state.status) == scg_jax.Status.RUNNING:
        state = solver.step(state)
    return state.x


def by_multistart(fun):
    return np.asarray(scg_jax.multistart(fun, np.zeros((3, 2)), **QUICK).x)[2]


def by_optax(fun):
    optimiser, x = scg_jax.as_optax(**QUICK), jnp.asarray(X0)
    state = optimiser.init(x)
    for _ in range(4):
        value, grad = jax.value_and_grad(fun)(x)
        step, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        x = x + step
    return x


def by_vmap(fun):
    return np.asarray(jax.vmap(lambda x0: minimize(fun, x0, **QUICK).x)(np.zeros((3, 2))))[2]


@pytest.mark.parametrize("solve", [by_minimize, by_solver, by_multistart, by_optax, by_vmap])
def test_every_front_end_reads_the_objective_afresh_and_then_lets_it_go(solve, float32):
    model = Model()
    fun = model.loss
    assert_allclose(solve(fun), 1, rtol=1e-5)
    with no_compiling():
        model.target[:] = 7
        assert_allclose(solve(fun), 7, rtol=1e-5)
        model.parts["inner"][0].target = jax.device_put(np.array([2.0, 3.0]))
        assert_allclose(solve(lambda x, model=model: model.loss(x)), [2, 3], rtol=1e-5)
    references = weakref.ref(model), weakref.ref(model.target)
    del model, fun
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_a_sweep_compiles_once():
    data = np.array([1.0, 2.0])

    def solve(weight, k):
        fun = lambda x, shift: distance(x, data + shift) + weight * jnp.sum(x**2)  # noqa: E731
        result = minimize(fun, X0, 0.5 * k, gtol=1e-9 * k, maxiter=k + 5, maxfev=100 + k)
        assert_allclose(result.x, (data + 0.5 * k) / (1 + weight), atol=1e-7)

    solve(0.0, 1)
    with no_compiling():
        for k, weight in enumerate([1, 2.0, np.float64(0.5), 10, 1e-3], 2):
            solve(weight, k)


def own_jvp(weight, slope=None):
    square = jax.custom_jvp(lambda x: weight * x**2)
    square.defjvps(lambda tangent, _, x: (slope or 2 * weight) * x * tangent)
    return lambda x: jnp.sum(square(x) + (x - 1) ** 2)


def on_the_host(weight):
    def call(function, x):
        return jax.pure_callback(function, x, x, vmap_method="sequential")

    square = jax.custom_vjp(lambda x: call(lambda x: weight * np.asarray(x) ** 2, x))
    square.defvjp(
        lambda x: (square(x), x), lambda x, g: (g * call(lambda x: 2 * weight * np.asarray(x), x),)
    )
    return lambda x: jnp.sum(square(x) + (x - 1) ** 2)


def in_loops(weight):
    def turn(total, entry):
        penalty = jax.lax.cond(entry < 9, lambda: weight * entry**2, lambda: weight * entry)
        return total + jax.checkpoint(lambda entry: (entry - 1) ** 2)(entry) + penalty, None

    return lambda x: jax.lax.scan(turn, 0.0, x)[0]


def in_a_while_loop(weight):
    return lambda x: jax.lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * weight), (0, x)
    )[1].sum()


def jitted(weight):
    centre = np.full(2, weight)
    return jax.jit(lambda x: weight * distance(x, centre) + jnp.sum(x**2.0))


TABLE = jnp.asarray(np.arange(8.0).reshape(4, 2))
FAMILIES = {
    "loops": in_loops,
    "while": in_a_while_loop,
    "jit": jitted,
    "own rule": own_jvp,
    "host": on_the_host,
    "stock rules": lambda w: lambda x: jnp.sum(jax.nn.softplus(w * x) + jax.nn.relu(x - w) ** 2),
    "row": lambda w: lambda x: distance(x, TABLE[int(w)]),
    "label": lambda w: lambda x: distance(x, jnp.arange(2) == int(w)),
    "seed": lambda w: lambda x: distance(x, jax.random.normal(jax.random.key(int(w)), (2,))),
    "exponent": lambda w: lambda x: jnp.sum(jnp.abs(x) ** (w + 0.25)),
    "linear solve": lambda w: lambda x: jnp.linalg.solve(w * jnp.eye(2), x).sum(),
}


def traced(fun, register=lambda functions: types.SimpleNamespace(callback_id=0)):
    return to_traced(
        record(lambda _, x: fun(x), [], X0), True, keeps_rules=False, register=register
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_one_structure_serves_any_data(name):
    first, second = FAMILIES[name](1.0), FAMILIES[name](3.0)
    structure, x = jax.tree.structure(traced(first)), np.array([0.5, 4.0])
    assert structure == jax.tree.structure(traced(second))
    if name != "host":
        refilled = structure.unflatten(jax.tree.leaves(traced(second)))
        assert_allclose(jax.jit(refilled.__call__)(x), jax.jit(second)(x), rtol=1e-14)
        assert jax.jit(first)(x) != jax.jit(second)(x)


def test_what_differs_in_any_way_is_another_structure():
    def scan(**settings):
        return lambda x: jax.lax.scan(lambda c, e: (2 * c + e, None), 0.0, x, **settings)[0]

    def solved(factor):  # inside an equation that is not taken apart
        return lambda x: jax.lax.custom_linear_solve(lambda v: v, x, lambda _, b: factor * b)[0]

    funs = [
        *(lambda x, at=at: x[at] for at in (0, 1)),
        *(lambda x, power=power: jnp.sum(x**power) for power in (2, 3, 2.0, 3.0)),
        *(lambda x, f=f: f(x[0], x[1]) for f in (jnp.add, jnp.subtract, lambda a, b: b - a)),
        lambda x: x[0] - x[0] * x[1],
        lambda x: x[1] - x[0] * x[1],
        lambda x: jnp.sum(x.astype(np.float32)),
        *(scan(reverse=flag) for flag in (False, True)),
        *map(solved, (1.0, 2.0)),
    ]
    structures = [jax.tree.structure(traced(fun)) for fun in funs]
    assert list(map(structures.index, structures)) == list(range(len(funs)))


@pytest.mark.parametrize("family", [own_jvp, on_the_host])
def test_rules_and_host_functions_are_read_afresh_and_let_go(family):
    assert_allclose(minimize(family(1.0), X0, gtol=1e-9).x, 1 / 2)
    weight = np.array(3.0)
    with no_compiling():
        assert_allclose(minimize(family(weight), X0, gtol=1e-9).x, 1 / 4)
    reference = weakref.ref(weight)
    del weight
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize("transform", [lambda solve: solve, jax.vmap])
def test_rules_are_told_apart_where_the_values_are_the_same(transform):
    def first_gradient(slope):
        solve = lambda x0: scg_jax.Solver(own_jvp(1.0, slope), **QUICK).init(x0).jac  # noqa: E731
        return transform(solve)(np.ones(2))

    assert_allclose([first_gradient(2.0), first_gradient(5.0)], [[2, 2], [5, 5]])


@pytest.mark.parametrize("transform", [lambda solve: solve, jax.vmap, jax.jit])
def test_no_narrowed_copy_outlives_its_call(transform, float32):
    """While one lives, JAX uses it in place of the array that it was made from."""
    centre = np.ones(1)

    def fun(x, weight):
        scaled = jax.custom_jvp(lambda x: jnp.sum(x * centre))
        scaled.defjvps(lambda tangent, _, x: jnp.sum(tangent * centre))
        return scaled(jnp.atleast_1d(x)) if weight > 0 else x

    def first_gradient():
        return transform(lambda x0: minimize(fun, x0, 1.0, maxiter=0, **QUICK).jac)(np.ones(1))

    assert first_gradient() == 1
    centre[:] = 2
    assert first_gradient() == 2


def test_args_are_narrowed_afresh_though_jax_holds_an_old_copy(float32):
    centre = np.ones(2)
    holder = jax.jit(lambda x: x - centre)
    holder(X0)
    centre[:] = 2
    assert_allclose(minimize(distance, X0, centre, **QUICK).x, 2, rtol=1e-5)


def test_a_wrapper_around_one_of_jaxs_rules_is_not_taken_for_it():
    def first_gradient(slope):
        leaky = jax.custom_jvp(jax.nn.relu)
        leaky.defjvps(lambda tangent, _, x: slope * tangent)
        return scg_jax.Solver(lambda x: leaky(x).sum(), **QUICK).init(X0).jac

    assert_allclose([first_gradient(2.0), first_gradient(5.0)], [[2, 2], [5, 5]])


@pytest.mark.slow
def test_a_rule_on_a_parameter_alone_is_read_afresh_under_grad():
    def derivative(slope):
        same = jax.custom_jvp(lambda a: a)
        same.defjvps(lambda tangent, _, a: slope * tangent)
        return jax.grad(lambda a: minimize(lambda x: distance(x, same(a)), X0, **QUICK).x[0])(1.0)

    assert_allclose([derivative(2.0), derivative(5.0)], [2, 5])


def test_every_other_function_is_read_afresh_and_let_go():
    def solve(settings):
        seen = []
        result = minimize(
            lambda x: (distance(x * jnp.array([1, 3]), 1), settings),
            X0,
            has_aux=True,
            jac=lambda x: settings.scale * 2 * jnp.array([1, 3]) * (x * jnp.array([1, 3]) - 1),
            method=lambda step: settings.share * step.new_gg / step.old_gg,
            stop=lambda state: state.fun < settings.enough,
            callback=lambda state: seen.append((settings.scale, state.aux, state.nit)),
            history=True,
            maxiter=50,
        )
        assert result.aux is settings
        assert [(scale, aux) for scale, aux, _ in seen] == [(settings.scale, settings)] * len(seen)
        history = jax.device_get(result.history)
        assert history.fun[len(seen)] < settings.enough <= history.fun[len(seen) - 1]
        assert history.grad_norm[0] == 6 * settings.scale
        return history.beta[1]

    class Settings(types.SimpleNamespace):
        pass

    first = Settings(scale=1.0, share=1.0, enough=1e-1)
    assert solve(first) > 0
    with no_compiling():
        assert solve(Settings(scale=1.01, share=0.0, enough=1e-3)) == 0
    reference = weakref.ref(first)
    del first
    gc.collect()
    assert reference() is None


def test_a_function_among_a_methods_parameters_is_read_afresh():
    def solve(tau):
        method = scg_jax.methods.DaiKou(tau=tau, eta=None, safeguarded=False)
        return minimize(
            lambda x: jnp.sum(jnp.cosh(x - np.arange(2) - 1)), X0, method=method, maxiter=2
        ).x

    def tau(step):
        return table[0]

    table = np.ones(1)
    first = solve(tau)
    table[0] = 3
    second = solve(tau)
    assert_allclose(second, solve(3.0))
    assert not np.allclose(first, second)


def test_a_jitted_objective_is_traced_once():
    traces = []
    fun = jax.jit(lambda x: traces.append(None) or distance(x, np.ones(2)))
    for _ in range(3):
        assert_allclose(minimize(fun, X0, **QUICK).x, 1)
    assert len(traces) == 1


def test_threads_keep_their_own_data_and_callbacks():
    def solve(centre):
        seen = []
        fun = lambda x: distance(x, np.full(2, centre))  # noqa: E731
        result = minimize(fun, X0, callback=lambda state: seen.append(state.x), **QUICK)
        return result.x, seen[-1]

    solve(1.0)
    centres = np.arange(1.0, 41)
    with concurrent.futures.ThreadPoolExecutor(8) as pool, no_compiling():
        found = np.array(list(pool.map(solve, centres)))
    assert_allclose(found, np.broadcast_to(centres[:, None, None], found.shape))


def test_a_cache_keeps_the_entries_used_last_and_drops_those_without_an_owner():
    cache, owner = Cache(), Model()
    for key in range(1, CAPACITY + 2):
        cache.get(0, lambda: "old")
        cache.get(key, lambda: "old")
    assert_array_equal([cache.get(key, lambda: "new") for key in (0, 1)], ["old", "new"])
    cache.get("owned", lambda: "old", [owner])
    del owner
    assert cache.get("owned", lambda: "new") == "new"
