"""`save` and `load`. A file holds only what a result shows, and nothing of the solver's own."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from scg_jax._api.saving import archive, trees
from scg_jax._api.saving.checks import check_constraints, check_entries
from scg_jax._batch.hopping.result import HoppingResult
from scg_jax._batch.result import BatchResult
from scg_jax._constrained.penalty import Standing
from scg_jax._constrained.rows import RowLayout
from scg_jax._core.placement import allows_transfers
from scg_jax._core.static_tree import StaticTree, is_array, is_traced, split
from scg_jax._core.status import Status
from scg_jax._inputs.layout import Role, VariableLayout
from scg_jax._inputs.variables import Start, numbers_to_arrays, unbundled
from scg_jax._solver.history import History
from scg_jax._task.result import Result
from scg_jax._task.state import (
    PUBLIC_SCALARS,
    Contents,
    InverseHessian,
    ResultStructure,
    SearchRecord,
    State,
    contents_of,
    new_state,
)
from scg_jax._task.uncertainty import places_in_x

_ROLES = {
    "variable": Role.VARIABLE,
    "masked": Role.MASKED,
    "fixed": Role.FROZEN,
    "passed": Role.PASSED,
}
_ROLE_NAMES = {role: name for name, role in _ROLES.items()}
_HISTORY = ("fun", "grad_norm", "alpha", "mu", "beta", "theta", "nfev", "njev")


@allows_transfers
def save(path: str | os.PathLike[str], result: Result) -> None:
    """Write a result, or a batch of them, to one .npz file that every later release can open.

    The file is replaced in one step, so a write that fails leaves the old one as it was.

    Args:
        path: The file, whose name is taken as it is.
        result: What `minimize`, `multistart`, `basin_hopping` or `load` returned.
    """
    path = _as_path(path)
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result or a BatchResult, got {type(result).__name__}.")
    if is_traced(result.status):
        raise TypeError("save writes a file, so call it outside jit, vmap and grad.")
    contents = contents_of(result.state)
    structure, inverse = contents.structure, contents.inverse_hessian
    x, constants, layout = unbundled(Start(contents.x, structure.constants, structure.layout))
    places = layout.variable_places
    arrays = {name: getattr(result, name) for name in (*PUBLIC_SCALARS, "undetermined")}
    arrays |= _numbered("x", layout.arrays(x, constants)) | _numbered("aux", contents.aux)
    arrays |= _numbered("jac", layout.variables_in(result.jac), places)
    masks = _numbered("mask", layout.masks(constants), places)
    arrays |= {name: mask for name, mask in masks.items() if mask is not None}
    if (history := result.history) is not None:
        arrays |= {f"history/{name}": getattr(history, name) for name in _HISTORY}
        if history.x is not None:
            rows = dict(zip(places, layout.variables_in(history.x), strict=True))
            with_rows = [at for at in places if at not in structure.layout.wholly_masked]
            arrays |= {f"history/x/{place}": rows[place] for place in with_rows}
    if structure.origin is not None:
        starts = structure.layout.separate(structure.origin)
        arrays |= _numbered("x0", starts, structure.layout.variable_places)
    if inverse is not None:
        order = np.argsort(places_in_x(result.state)[0])
        matrix = np.asarray(inverse.matrix)[..., order[:, None], order[None]]
        arrays |= {"hess_inv": matrix, "rank": inverse.rank}
        squares = {"observations": inverse.observations, "scatter": inverse.scatter}
        arrays |= {name: array for name, array in squares.items() if array is not None}
    if contents.search is not None:
        arrays |= {"count": contents.search.arrivals, "hops": contents.search.hops}
    header = {
        "x": trees.to_json(layout.static_tree),
        "roles": [_ROLE_NAMES[role] for role in layout.roles],
        "aux": trees.to_json(contents.structure.aux_static_tree),
    }
    if (row_layout := structure.row_layout) is not None:
        header["constraints"] = trees.to_json(row_layout.static_tree)
        nothing = np.zeros((*result.status.shape, 0), result.fun.dtype)
        standing = contents.rows or Standing(nothing, nothing, np.ones(result.status.shape, bool))  # type: ignore[arg-type]
        arrays |= _numbered("multipliers", row_layout.separate(standing.multipliers))
        arrays |= _numbered("violations", row_layout.separate(standing.violations))
        arrays["feasible"] = standing.is_feasible
    archive.write(path, header, arrays)


@allows_transfers
def load(path: str | os.PathLike[str], like: Any = None) -> Any:
    """Read what `save` or a `checkpoint` wrote. Pass the result's `state` as x0 to resume.

    Args:
        path: The file.
        like: x0, or for a batch one start or all, to give x its classes back. Shapes will do for
            its arrays. Without it, dicts, lists and tuples return as they were, and any other
            class as an `OrderedDict`.

    Returns:
        A `Result`, a `BatchResult` or a `HoppingResult`, as was saved.

    Raises:
        ValueError: If the file is damaged, foreign or newer, or `like` does not match it.

    Example:
        >>> import jax.numpy as jnp, scg_jax, tempfile
        >>> result = scg_jax.minimize(lambda x: jnp.sum(jnp.cosh(x - 2)), jnp.zeros(3))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     scg_jax.save(f"{folder}/fit.npz", result)
        ...     print(scg_jax.load(f"{folder}/fit.npz").x.round(4))
        [2. 2. 2.]
    """
    path = _as_path(path)
    try:
        return _to_result(*archive.read(path), like)
    except ValueError as error:
        raise ValueError(f"Cannot load {path}: {error}.") from error
    except (AttributeError, LookupError, RecursionError, TypeError) as error:
        raise ValueError(f"Cannot load {path}: it is damaged, or lacks {error}.") from error


def _to_result(header: dict[str, Any], arrays: dict[str, Any], like: Any) -> Result:
    roles = tuple(_ROLES[name] for name in header["roles"])
    status, aux_count = arrays["status"], len(trees.array_paths(header["aux"]))
    if header["version"] == 1:  # which does not know
        arrays["undetermined"] = jax.device_put(np.zeros(status.shape, bool))
    if len(roles) != len(trees.array_paths(header["x"])):
        raise ValueError("it is damaged: its header does not give each array of x one role")
    check_entries(arrays, roles, aux_count)
    x = [arrays[f"x/{place}"] for place in range(len(roles))]
    static_tree = trees.from_json(header["x"])
    if like is not None:
        static_tree = _matching_tree(like, header["x"], x, status.shape)
    layout = VariableLayout.unbundled(static_tree, roles)
    places = layout.variable_places
    constants = []
    for place, role in enumerate(roles):
        if role is Role.MASKED:
            constants += [mask := arrays[f"mask/{place}"], x[place]]
            x[place] = x[place].__array_namespace__().where(mask, 0, x[place])
        elif role is not Role.VARIABLE:
            constants.append(x[place])
    history = inverse = None
    if "history/fun" in arrays:
        path, lacking = None, {at for at in places if f"history/x/{at}" not in arrays}
        if len(lacking) < len(places):
            rowless = frozenset(at for at in lacking if roles[at] is Role.MASKED)
            for at in rowless:  # the mask hides what these hold
                shape = arrays["history/fun"].shape + x[at].shape[status.ndim :]
                arrays[f"history/x/{at}"] = (
                    x[at].__array_namespace__().zeros(shape, dtype=x[at].dtype)
                )
            layout = dataclasses.replace(layout, wholly_masked=rowless)
            path = [arrays[f"history/x/{place}"] for place in places]
        history = History(**{name: arrays[f"history/{name}"] for name in _HISTORY}, x=path)
    if "hess_inv" in arrays:
        squares = arrays.get("observations"), arrays.get("scatter")
        inverse = InverseHessian(arrays["hess_inv"], arrays["rank"], *squares)
    has_origin = any(name.startswith("x0/") for name in arrays)
    origin = [arrays[f"x0/{place}"] for place in places] if has_origin else None
    row_layout, standing = _constraints_in(header, arrays)
    aux_tree = trees.from_json(header["aux"])
    contents = Contents(
        x=layout.variables_among(x),
        jac=[arrays[f"jac/{place}"] for place in places],
        aux=[arrays[f"aux/{place}"] for place in range(aux_count)],
        structure=ResultStructure(constants, layout, aux_tree, origin, row_layout),
        history=history,
        inverse_hessian=inverse,
        undetermined=arrays["undetermined"],
        rows=standing,
        search=SearchRecord(arrays["count"], arrays["hops"]) if "hops" in arrays else None,
    )
    state = new_state({name: arrays[name] for name in PUBLIC_SCALARS}, contents)
    kind = HoppingResult if contents.search else BatchResult if status.ndim else Result
    return kind(status == Status.CONVERGED, state)


def _constraints_in(
    header: dict[str, Any], arrays: dict[str, Any]
) -> tuple[RowLayout | None, Standing | None]:
    if "constraints" not in header:
        return None, None
    batch, places = arrays["status"].shape, range(len(trees.array_paths(header["constraints"])))
    check_constraints(arrays, len(places))
    shapes = tuple(arrays[f"multipliers/{place}"].shape[len(batch) :] for place in places)
    layout = RowLayout(trees.from_json(header["constraints"]), shapes)
    if not layout.size:
        return layout, None

    def joined(name: str) -> Any:
        parts = [arrays[f"{name}/{place}"] for place in places]
        rows = [
            part.reshape(*batch, math.prod(shape))
            for part, shape in zip(parts, shapes, strict=True)
        ]
        return rows[0].__array_namespace__().concatenate(rows, axis=-1)

    return layout, Standing(joined("multipliers"), joined("violations"), arrays["feasible"])


def _matching_tree(like: Any, saved: Any, x: list[Any], batch: tuple[int, ...]) -> StaticTree:
    if isinstance(like, Result | State):
        raise ValueError("like must be a pytree like x0. Of a result, pass its x")
    given, static_tree = split(numbers_to_arrays(like), _is_array_or_its_shape)
    found, wanted = (
        ["".join(f"[{key}]" for key in path) for path in trees.array_paths(tree)]
        for tree in (trees.to_json(static_tree), saved)
    )
    if found != wanted:
        raise ValueError(
            f"like has the arrays {', '.join(f'x{path}' for path in found) or 'none'}, but the "
            f"file has {', '.join(f'x{path}' for path in wanted)}"
        )
    for path, array, stored in zip(found, given, x, strict=True):
        if np.shape(array) not in (stored.shape, stored.shape[len(batch) :]):
            raise ValueError(
                f"like has shape {np.shape(array)} for x{path}, but the file has {stored.shape}"
            )
    return static_tree


def _is_array_or_its_shape(leaf: Any) -> bool:
    return is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _numbered(name: str, arrays: list[Any], places: list[int] | None = None) -> dict[str, Any]:
    pairs = zip(places or range(len(arrays)), arrays, strict=True)
    return {f"{name}/{place}": array for place, array in pairs}


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the path of a file, got {type(path).__name__}.")
    return Path(path)
