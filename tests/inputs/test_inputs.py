"""x0, args and objectives as people type them."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LEAN, rosen

import scg_jax
from scg_jax import SCG, minimize


def bowl(x):
    assert isinstance(x, jax.Array)
    return jnp.sum((x - 0.5) ** 2)


@pytest.mark.slow
def test_starts_are_promoted_to_float(dtype):
    for x0 in (jnp.array([0, 7]), [0, 7], (0, 7.0), np.array([0, 7], np.uint8), 0.0, 3, [[0], [7]]):
        result = minimize(bowl, x0)
        assert (result.x.dtype, result.x.shape) == (dtype, np.shape(x0))
        np.testing.assert_allclose(result.x, 0.5, rtol=1e-6)


def test_each_leaf_keeps_its_dtype():
    def fun(x):
        return (
            jnp.sum((x["a"] - 1) ** 2) + 3 * jnp.sum((x["b"] - 2) ** 2) + (x["c"] - x["a"][0]) ** 2
        )

    result = minimize(fun, {"a": jnp.zeros(2, jnp.float32), "b": jnp.zeros(3), "c": 0})
    assert result.success
    for tree in (result.x, result.jac):
        assert [leaf.dtype for leaf in tree.values()] == ["float32", "float64", "float64"]
    np.testing.assert_allclose(np.hstack(list(result.x.values())), [1, 1, 2, 2, 2, 1], rtol=1e-5)


@pytest.mark.parametrize(
    ("x_dtype", "value_dtype"),
    [
        ("float32", "float64"),
        ("float64", "float32"),
        ("float16", "float16"),
        ("bfloat16", "float32"),
    ],
)
def test_the_value_may_have_a_dtype_of_its_own(x_dtype, value_dtype):
    def fun(x):
        return jnp.sum(jnp.array([1, 5], value_dtype) * jnp.cosh(x.astype(value_dtype) - 0.3))

    result = minimize(fun, jnp.ones(2, x_dtype))
    assert result.success
    assert (result.x.dtype, result.fun.dtype) == (x_dtype, value_dtype)
    eps = max(float(jnp.finfo(name).eps) for name in (x_dtype, value_dtype))
    np.testing.assert_allclose(np.asarray(result.x, float), 0.3, atol=8 * eps)


def complex_fit(z, matrix, target):
    return jnp.sum(abs(matrix @ z - target) ** 2)


@pytest.mark.parametrize("jac", ["reverse", "forward", jax.grad(complex_fit)])
def test_complex_variables(jac, dtype):
    matrix, answer = jnp.array([[2, 1j], [0.5, 1 - 1j]]), jnp.array([1 + 2j, 2 - 1j])
    args = (matrix, matrix @ answer)
    result = minimize(complex_fit, jnp.zeros(2, complex), args, jac=jac)
    assert result.success
    np.testing.assert_allclose(result.x, answer, atol=1e-5)
    early = minimize(complex_fit, jnp.zeros(2, complex), args, jac=jac, maxiter=1)
    np.testing.assert_allclose(early.jac, jax.grad(complex_fit)(early.x, *args), rtol=1e-4)


def test_leaves_that_are_not_variables_pass_through():
    x0 = {
        "w": jnp.zeros(2), "empty": jnp.zeros((0, 3)), "none": None, "activation": jnp.tanh,
        "name": "layer", "flag": True, "mask": jnp.array([True, False]), "key": jax.random.key(0),
    }  # fmt: skip

    def fun(x):
        return jnp.sum((x["activation"](x["w"]) - 0.5 * x["mask"]) ** 2) if x["flag"] else 0.0

    result = jax.jit(lambda: minimize(fun, x0, history="x", maxiter=50))()
    assert result.success
    np.testing.assert_allclose(result.x["w"], [np.arctanh(0.5), 0], atol=1e-7)
    assert all(result.x[name] is x0[name] for name in ("none", "activation", "name", "flag"))
    assert result.x["empty"].shape == (0, 3)
    assert result.x["key"] == x0["key"]
    assert result.history.x["w"].shape == (51, 2)


def test_an_equinox_model():
    layers = [eqx.nn.Linear(1, 1, key=jax.random.key(0)), eqx.nn.Dropout(0.25, inference=True)]
    model = eqx.nn.Sequential([*layers, eqx.nn.Lambda(jnp.sinh)])
    inputs = jnp.linspace(-1, 1, 9)[:, None]

    def loss(model):
        return jnp.mean((jax.vmap(model)(inputs) - jnp.sinh(2 * inputs - 1)) ** 2)

    fitted = minimize(loss, model).x
    assert fitted.layers[1].p == 0.25
    np.testing.assert_allclose([fitted.layers[0].weight[0], fitted.layers[0].bias], [[2], [-1]])


def test_args_that_are_no_tuple_are_one_argument():
    data = [jnp.ones(2), jnp.full(2, 3.0)]
    result = minimize(
        lambda x, data: sum(jnp.sum((x - d) ** 2) for d in data), jnp.zeros(2), data, **LEAN
    )
    np.testing.assert_allclose(result.x, 2)


@dataclasses.dataclass
class Unhashable:
    centre: float


def test_what_is_no_array_stays_static():
    def fun(x, kind, flag, count, threshold, settings):
        centre = {"low": 1, "high": 10}[kind] + (100 if flag else 0) + settings.centre
        return jnp.sum((x[:count] - centre - (1000 if threshold > 0.5 else 0)) ** 2)

    first = minimize(fun, jnp.zeros(2), ("low", False, 1, 0.1, Unhashable(0.5)), **LEAN)
    second = minimize(fun, jnp.zeros(2), ("high", True, 2, 0.9, Unhashable(0.25)), **LEAN)
    np.testing.assert_allclose([first.x, second.x], [[1.5, 0], [1110.25, 1110.25]])


def test_a_value_of_shape_one_is_a_scalar():
    result = minimize(lambda x: (x - 2) ** 2, jnp.zeros(1), **LEAN)
    assert result.fun.shape == ()
    np.testing.assert_allclose(result.x, 2)


def looped(x):
    _, power = jax.lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * (x - 3)), (0, 1.0)
    )
    return power


def test_forward_mode_handles_a_while_loop():
    np.testing.assert_allclose(minimize(looped, 0.0, jac="forward", **LEAN).x, 3)


def test_a_given_gradient_needs_no_autodiff():
    def on_host(function, like):
        return lambda x: jax.pure_callback(lambda x: function(np.asarray(x)), like(x), x)

    fun = on_host(lambda x: np.cosh(x - 2).sum(), lambda x: jax.ShapeDtypeStruct((), x.dtype))
    jac = on_host(lambda x: np.sinh(x - 2), lambda x: x)
    np.testing.assert_allclose(minimize(fun, jnp.zeros(3), jac=jac).x, 2)


@pytest.mark.parametrize(
    ("fun", "options", "error", "words"),
    [
        (lambda x: x**2, {}, TypeError, r"shape \(2,\)"),
        (lambda x: jnp.sum(x) * 1j, {}, TypeError, "complex"),
        (lambda x: jnp.sum(x > 0), {}, TypeError, "integer"),
        (lambda x: None, {}, TypeError, "real scalar.*None"),
        (lambda x: (rosen(x), x), {}, TypeError, "has_aux=True"),
        (rosen, {"has_aux": True}, TypeError, "pair"),
        (lambda x: np.sin(x).sum(), {}, TypeError, "NumPy.*jax.numpy"),
        (lambda x: x[0] if x[0] > 0 else x[1], {}, TypeError, "`if`.*jnp.where"),
        (lambda x: float(x[0]), {}, TypeError, r"float\(\)"),
        (lambda x: looped(x[0]), {}, ValueError, 'jac="forward"'),
        ("rosen", {}, TypeError, "fun must be a function"),
        (rosen, {"jac": lambda x: x[:1]}, ValueError, r"jac returned shape \(1,\)"),
        (rosen, {"jac": True}, ValueError, "jac must be"),
        (rosen, {"method": "bfgs"}, ValueError, "method must be one of 'scg', 'scgmmwls'"),
        (rosen, {"method": SCG}, TypeError, "method must be"),
        (rosen, {"maxiter": -1}, ValueError, "maxiter must be an integer >= 0"),
        (rosen, {"maxiter": 2.5}, ValueError, "maxiter"),
        (rosen, {"maxiter": None}, TypeError, "maxiter"),
        (rosen, {"maxfev": 0}, ValueError, "maxfev must be an integer >= 1"),
        (rosen, {"gtol": -1.0}, ValueError, "gtol"),
        (rosen, {"gtol": np.nan}, ValueError, "gtol"),
        (rosen, {"gtol": "small"}, TypeError, "gtol"),
        (rosen, {"history": "all"}, ValueError, "history"),
        (rosen, {"stop": True}, TypeError, "stop"),
        (rosen, {"stop": lambda state: state.x < 1}, TypeError, "stop must return one boolean"),
        (rosen, {"stop": lambda state: bool(state.fun < 1)}, TypeError, "stop is compiled"),
        (rosen, {"progress": "yes"}, TypeError, "progress"),
    ],
)
def test_errors_name_their_cause(fun, options, error, words):
    with pytest.raises(error, match=words):
        minimize(fun, jnp.zeros(2), **options)


def test_a_wrong_gradient_shape_names_the_leaf():
    with pytest.raises(ValueError, match=r"x0\['b'\]"):
        minimize(lambda x: x["a"] ** 2, {"a": 1, "b": [1, 2]}, jac=lambda x: {"a": 1.0, "b": 1.0})


@pytest.mark.parametrize("x0", [None, [], jnp.zeros(0), "start", {"f": jnp.tanh}])
def test_a_start_with_nothing_to_optimise(x0):
    with pytest.raises(ValueError, match="x0 holds no numbers"):
        minimize(lambda x: 0.0, x0)


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"rho": 0.2}, "rho < sigma"),
        ({"sigma": 1}, "sigma < 1"),
        ({"m": 2}, "m must be an integer >= 3 or math.inf"),
        ({"m": 3.5}, "m must"),
        ({"eta": 0}, "eta"),
        ({"tau": 0.5}, "tau"),
    ],
)
def test_bad_method_parameters(parameters, words):
    for method in (SCG, scg_jax.SCGMMWLS):
        with pytest.raises(ValueError, match=words):
            method(**parameters)


def test_an_unknown_solver_option():
    with pytest.raises(TypeError, match=r"'tol'.*gtol"):
        scg_jax.Solver(rosen, tol=1e-3)
