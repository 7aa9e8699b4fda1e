"""Steps that are modelled and not evaluated, and the programs that make a solve quick."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

import scg_jax.problems
from scg_jax import SCG, Solver, Status, minimize, multistart

N = 60


def bowl(x, matrix, bend):
    """Nearly quadratic, with its minimum at 1."""
    residuals = matrix @ (x - 1)
    return jnp.sum(residuals**2 / 2 + bend * residuals**4)


def with_aux(x, *args):
    return bowl(x, *args), x**3


def case(seed, bend=1e-5):
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(N, N)))[0]
    return np.linspace(1, 900, N)[:, None] ** 0.5 * rotation, bend


def halve(g, *args):
    return g / 2


OPTIONS = {
    "default": {},
    "memory and a preconditioner": {"method": SCG(memory=3, preconditioner=halve)},
    "bounds": {"bounds": (-50, np.r_[0, np.full(N - 1, 50)])},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_one_evaluation_in_an_iteration(name):
    for seed in range(5):
        result = minimize(bowl, np.zeros(N), case(seed), gtol=1e-7, **OPTIONS[name])
        assert result.success and result.nit > 30
        assert result.nfev <= 1.3 * result.nit + 15
        assert_allclose(result.jac, jax.grad(bowl)(result.x, *case(seed)), atol=1e-11)
        assert abs(result.jac[1:]).max() <= 1e-7


def test_in_a_pool_too(float32):
    starts = np.random.default_rng(0).normal(size=(6, N))
    batch = multistart(bowl, starts, case(0), gtol=1e-2, schedule="pool", lanes=2)
    assert batch.success.all() and (batch.nfev <= 1.3 * batch.nit + 15).all()
    assert_allclose(batch.x, 1, atol=3e-2)


def test_on_a_quadratic_it_takes_the_steps_of_linear_cg():
    for seed in range(5):
        matrix, path = case(seed)[0], []
        hessian = matrix.T @ matrix
        record = lambda x, path=path: path.append(x)  # noqa: E731
        scipy.sparse.linalg.cg(hessian, hessian.sum(1), rtol=0, atol=1e-7, callback=record)
        result = minimize(bowl, np.zeros(N), (matrix, 0.0), gtol=1e-7)
        assert result.success and result.nit <= len(path) + 2


def assert_evaluated(state, args):
    (fun, aux), jac = jax.value_and_grad(with_aux, has_aux=True)(state.x, *args)
    assert_allclose(state.fun, fun, rtol=1e-8)
    assert_allclose(state.jac, jac, atol=1e-11)
    assert_allclose(state.aux, aux, rtol=1e-14)


def test_users_see_only_evaluated_points_and_watching_changes_nothing():
    args, options, seen = case(0, bend=1e-3), {"has_aux": True, "gtol": 1e-6}, []
    plain = minimize(with_aux, np.zeros(N), args, **options)
    watched = minimize(with_aux, np.zeros(N), args, callback=seen.append, history="x", **options)
    assert plain.nfev < 1.5 * plain.nit == 1.5 * len(seen)
    assert (watched.nit, watched.nfev) == (plain.nit, plain.nfev)
    assert_allclose(watched.x, plain.x, atol=1e-9)
    assert_array_equal(seen[-1].x, watched.x)
    assert_array_equal(watched.history.x[1 : len(seen) + 1], [state.x for state in seen])
    assert (np.diff([state.fun for state in seen]) < 0).all()

    solver = Solver(with_aux, **options)
    stepped = solver.init(np.zeros(N), args)
    for nit, state in enumerate(seen, 1):
        stepped = solver.step(stepped, args)
        limited = minimize(with_aux, np.zeros(N), args, maxiter=nit, **options)
        for other in (state, stepped, limited):
            assert_evaluated(other, args)
            assert_allclose(other.x, state.x, atol=1e-7)
    assert stepped.status == limited.status == Status.CONVERGED


def test_a_gradient_that_changes_behind_the_model_is_not_taken_for_converged():
    """The objective is quadratic as far as the trials reach, and the model points into a wall."""

    def fun(x, *args):
        return bowl(x, *args) + 1e4 * jnp.maximum(x[0] - 0.9999, 0) ** 2

    for seed in range(5):
        result = minimize(fun, np.zeros(N), case(seed, 0.0), gtol=1e-6)
        assert result.success
        assert abs(jax.grad(fun)(result.x, *case(seed, 0.0))).max() <= 1e-6


def test_a_plain_call_compiles_the_examination_only_when_it_gets_there(float32, caplog):
    def solve(gtol):
        caplog.clear()
        with jax.log_compiles():
            result = minimize(bowl, np.zeros(N), (case(0)[0] / 3, 0.0), gtol=gtol)
        return result, len(re.findall(r"Compiling jit\((?:measure|conclude)\)", caplog.text))

    jax.clear_caches()
    easy, compiled = solve(1.0)
    assert easy.success and (compiled, easy.nhev) == (0, 0)
    hard, compiled = solve(1e-30)
    assert hard.status != Status.RUNNING and compiled == 2 and hard.nhev > 0
    assert_allclose(hard.x, 1, atol=1e-5)


def test_an_accelerator_waits_for_the_host_no_more_often_than_under_lbfgs(float32, monkeypatch):
    def ours(x0):
        return minimize(bowl, x0, case(0), gtol=1e-3)

    def lbfgs(x0):
        fun, optimiser = lambda x: bowl(x, *case(0)), optax.lbfgs()

        def step(carry):
            value, grad = optax.value_and_grad_from_state(fun)(carry[0], state=carry[1])
            update, state = optimiser.update(
                grad, carry[1], carry[0], value=value, grad=grad, value_fn=fun
            )
            return carry[0] + update, state

        going = lambda carry: optax.tree.get(carry[1], "count") < 9  # noqa: E731
        return jax.lax.while_loop(going, step, (x0, optimiser.init(x0)))[0]

    x0 = jnp.zeros(N)
    ours_cuda, theirs = (
        loops_in(function, x0, "cuda") for function in (lambda x: ours(x).x, lbfgs)
    )
    iteration = first_loop(first_loop(ours_cuda))
    assert len(iteration) == 2  # the loops of probes and of trials, with no branch
    assert waits(iteration) <= waits(first_loop(theirs))
    assert waits(first_loop(first_loop(loops_in(lambda x: ours(x).x, x0, "cpu")))) > waits(
        iteration
    )

    expected = jax.jit(ours)(x0)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda default, cpu: default())
    jax.clear_caches()
    assert first_loop(first_loop(loops_in(lambda x: ours(x).x, x0, "cpu"))) == iteration
    found = jax.jit(ours)(x0)
    jax.clear_caches()
    assert found.success and abs(found.nit - expected.nit) <= 3
    assert_allclose(found.x, 1, atol=3e-3)


def loops_in(function, x0, platform):
    """The exported module's control flow, as nested (kind, contents), with calls inlined."""
    text = jax.export.export(jax.jit(function), platforms=[platform])(x0).mlir_module()
    bodies = dict(re.findall(r"func\.func \w+ @(\w+)\(.*?\n(.*?)\n  }", text, re.S))

    def parse(name):
        open_ops, lines = [(-1, [])], bodies[name].splitlines()
        for at, line in enumerate(lines):
            depth = len(line) - len(line.lstrip())
            while depth <= open_ops[-1][0] and not re.match(r"\s*(}|cond)", line):
                open_ops.pop()
            found = re.search(r"stablehlo\.(while|case|if)\b", line)
            if found and not (found[1] == "case" and is_folded(lines[at:], depth)):
                contents = []
                open_ops[-1][1].append((found[1], contents))
                open_ops.append((depth, contents))
            elif found := re.search(r"call @(\w+)", line):
                open_ops[-1][1].extend(parse(found[1]))
        return open_ops[0][1]

    def is_folded(lines, depth):
        """Older versions of JAX pick a platform by a case of constants and a case of one branch."""
        end = next(at for at, line in enumerate(lines) if line.startswith(" " * depth + "})"))
        inner = [line for line in lines[1:end] if not line.startswith(" " * depth + "}, {")]
        is_constant = all(re.search(r"stablehlo\.(constant|return %c)", line) for line in inner)
        return is_constant or len(inner) == end - 1

    return parse("main")


def first_loop(flow):
    return next(contents for kind, contents in flow if kind == "while")


def waits(flow):
    """The branches and loop tests on a path that takes each loop once."""
    return sum(2 + waits(contents) if kind == "while" else 1 for kind, contents in flow)


@pytest.mark.parametrize("beyond", [np.nan, 1e9])
def test_a_model_that_points_out_of_the_domain_loses_nothing(beyond):
    def fun(x, matrix, wall, beyond):
        return bowl(x, matrix, 0.0) + jnp.where(x.max() > wall, beyond, 0)

    for seed, wall in enumerate(np.linspace(0.9, 1.6, 30)):
        args = (case(seed)[0], wall, beyond)
        full = minimize(fun, np.zeros(N), args, maxfev=400, maxiter=400, history=True)
        values = full.history.fun[: full.nit + 1]
        assert np.isfinite(values).all() and (np.diff(values) <= 1e-12 * values[0]).all()
        assert full.status != Status.NONFINITE
        for maxfev in range(5, 40, 1 + 9 * (seed % 5 > 0)):
            cut = minimize(fun, np.zeros(N), args, maxfev=maxfev, maxiter=400, history=True)
            assert cut.nfev <= maxfev and cut.fun <= values[0]
            assert_allclose(cut.fun, fun(cut.x, *args), rtol=1e-9)


def test_a_state_that_is_resumed_with_no_evaluations_left_keeps_its_gradient():
    options = {"has_aux": True, "args": case(0, bend=1e-3)}
    first = minimize(with_aux, np.zeros(N), gtol=1.0, **options)
    resumed = minimize(with_aux, first.state, gtol=1e-6, maxfev=int(first.nfev), **options)
    assert first.success and resumed.status == Status.MAX_EVALS
    assert_evaluated(resumed, options["args"])


def test_a_long_step_along_a_soft_direction_is_not_taken_for_a_failed_model():
    """Powell's singular function needs steps a thousand times as long as the last."""
    problem = scg_jax.problems.get("ext_powell", 200)
    for factor in np.linspace(1, 1.1, 12):
        result = minimize(problem.fun, factor * problem.x0, gtol=1e-8, maxiter=300)
        assert result.success
