"""Chooses how to run each equation, so that the data inside it can change without a compilation.

A loop, branch or checkpoint is built again by JAX's public function for it, but only if a rehearsal
shows that this gives the same equation. Any other is bound as it stands, as `jit` would do.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import primitives

from scg_jax._core.precision import is_x64
from scg_jax._tracing import graph as graphs
from scg_jax._tracing import high_level
from scg_jax._tracing.equality import comparable
from scg_jax._tracing.graph import Callback, DerivativeRule, Graph, Key, Number, Operation

CALLBACKS = ("pure_callback", "io_callback", "debug_callback")
MOST_REHEARSALS = 4096  # that are remembered; a library's differential equation needs hundreds

_rehearsed: dict[Hashable, bool] = {}


class Runner(NamedTuple):
    apply: Callable[..., Sequence[Any]]
    params: dict[str, Any]
    jaxprs: Sequence[Any] = ()
    data: Sequence[Number | DerivativeRule | Callback] = ()


def runner_for(equation: Any, acts_on_data: bool, may_be_high: bool) -> Runner:
    name, params = equation.primitive.name, equation.params
    if name == "slice" and acts_on_data and params["strides"] is None:  # as in table[row]
        starts = [Number(np.int32(start), np.dtype("int32")) for start in params["start_indices"]]
        return Runner(graphs.apply_slice, {"sizes": equation.outvars[0].aval.shape}, data=starts)
    if name == "jit" and not _fixes_shardings(params):
        return Runner(graphs.apply_jit, {}, [params["jaxpr"]])
    if equation.primitive is primitives.closed_call_p and len(params) == 1:
        return Runner(graphs.apply_jit, {}, [params["call_jaxpr"]])
    if name in ("custom_jvp_call", "custom_vjp_call"):
        return _with_rule(equation, params["call_jaxpr"])
    if name in CALLBACKS:
        rest = {key: value for key, value in params.items() if key != "callback"}
        return Runner(graphs.apply_callback, rest, data=[Callback(params["callback"])])
    operation = high_level.object_of(equation) if may_be_high else None
    rebuilt = _rebuilt(name, params if operation is None else operation.params)
    if rebuilt is not None and _is_faithful(*rebuilt, equation):
        return rebuilt[0]
    if operation is not None and high_level.holds_code(operation):
        jaxpr = high_level.expansion(equation)
        if jaxpr is not None:
            return _with_rule(equation, jaxpr)
    return Runner(graphs.apply_primitive, params)


def _with_rule(equation: Any, jaxpr: Any) -> Runner:
    """`jaxpr` gives its value."""
    weak = tuple([getattr(atom.aval, "weak_type", False) for atom in equation.invars])
    params = {"kind": high_level.kind_of(equation), "weak": weak}
    return Runner(graphs.apply_rule, params, [jaxpr], [DerivativeRule(equation.params)])


def _fixes_shardings(params: dict[str, Any]) -> bool:
    shardings = (*params["in_shardings"], *params["out_shardings"])
    return any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)


def _rebuilt(name: str, params: dict[str, Any]) -> tuple[Runner, tuple[str, ...]] | None:
    """A runner that calls JAX's function, and the parameters that it accounts for."""
    if name == "cond":
        return Runner(graphs.apply_cond, {}, params["branches"]), ("branches",)
    if name == "while":
        used = "cond_nconsts", "body_nconsts", "cond_jaxpr", "body_jaxpr"
        *counts, test, body = (params[key] for key in used)
        settings = {"counts": tuple(counts), "is_batched": bool(test.out_avals[0].shape)}
        return Runner(graphs.apply_while, settings, [test, body]), used
    if name == "scan":
        settings = {key: params[key] for key in ("length", "reverse", "unroll")}
        runner = Runner(graphs.apply_scan, settings | _scan_counts(params), [params["jaxpr"]])
        return runner, (*settings, "jaxpr", "num_consts", "num_carry", "ft_in", "ft_out")
    if "policy" in params and "jaxpr" in params:
        settings = {key: params[key] for key in ("policy", "prevent_cse") if key in params}
        return Runner(graphs.apply_checkpoint, settings, [params["jaxpr"]]), (*settings, "jaxpr")
    return None


def _scan_counts(params: dict[str, Any]) -> dict[str, Any]:
    """How many operands all turns share, and how many are carried. JAX's versions differ."""
    if "ft_in" in params:
        return {"counts": tuple(len(group) for group in params["ft_in"].unpack()[:2])}
    return {"counts": (params.get("num_consts"), params.get("num_carry"))}


def _is_faithful(runner: Runner, used: tuple[str, ...], equation: Any) -> bool:
    """Whether it gives the equation's types, and the same values of the other parameters."""

    def outline(equation: Any) -> Hashable:
        params = high_level.params_of(equation).items()
        others = frozenset((key, comparable(value)) for key, value in params if key not in used)
        return high_level.kind_of(equation), others

    def rehearse() -> bool:
        try:
            with equation.ctx.manager, jax.disable_jit(False):
                jaxpr = jax.make_jaxpr(_hollow(runner, results))(results, operands)
            return expected in map(outline, jaxpr.eqns) and _are_alike(jaxpr.out_avals, outputs)
        except Exception:
            return False

    operands, outputs = _types(equation.invars), _types(equation.outvars)
    results = tuple(_types(getattr(jaxpr, "jaxpr", jaxpr).outvars) for jaxpr in runner.jaxprs)
    expected = outline(equation)
    key = expected, runner.params.get("counts"), operands, results, outputs, is_x64()
    if (verdict := _rehearsed.get(key)) is None:
        if len(_rehearsed) >= MOST_REHEARSALS:
            _rehearsed.clear()
        verdict = _rehearsed[key] = rehearse()
    return verdict


def _hollow(runner: Runner, results: Sequence[Sequence[Any]]) -> Callable[..., Sequence[Any]]:
    """The runner with inner functions that only return what they are given as data."""
    inner = tuple(
        Graph(Key(), [frozenset()] * _input_count(jaxpr), [], tuple(~at for at in range(n)), n)
        for jaxpr, n in zip(runner.jaxprs, map(len, results), strict=True)
    )
    operation = Operation(runner.apply, None, runner.params, (), inner, slice(0), None, None)
    return lambda data, operands: runner.apply(operation, jax.tree.leaves(data), list(operands))


def _input_count(jaxpr: Any) -> int:
    return len(getattr(jaxpr, "jaxpr", jaxpr).invars)


def _types(atoms: Sequence[Any]) -> tuple[Any, ...]:
    return tuple([atom.aval for atom in atoms])


def _are_alike(*lists_of_types: Sequence[Any]) -> bool:
    first, second = ([kind.strip_weak_type() for kind in kinds] for kinds in lists_of_types)
    return first == second
