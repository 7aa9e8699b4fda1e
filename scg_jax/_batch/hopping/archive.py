"""The lowest distinct minima so far, in a table of fixed size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._core import shards
from scg_jax._core.vectors import select

KEPT = 16


class Archive(NamedTuple):
    """A row for each minimum, in no order. An empty row has an infinite `fun`."""

    fun: Array
    x: Array  # flat
    noise: Array  # in f, from rounding there
    tolerance: Array  # no less: a value this near is of the same minimum, as under a symmetry
    radius: Array  # and so is a point this near in every variable, however noisy f is
    arrivals: Array  # the hops that have arrived here from elsewhere

    @property
    def ceiling(self) -> Array:
        """Rows rank by it, or a copy of a minimum far out, where x is coarse, would win by luck."""
        return self.fun + self.noise


def empty(like: Array, rows: int = KEPT) -> Archive:
    """`like` is one flat x."""
    x = jnp.zeros((rows, like.size), like.dtype)
    return Archive(x[:, 0] + jnp.inf, x, x[:, 0], x[:, 0], x, jnp.zeros(rows, jnp.int32))


def has_same_value(one: Archive, others: Archive) -> Array:
    return jnp.abs(one.fun - others.fun) <= jnp.maximum(one.tolerance, others.tolerance)


def is_same(one: Archive, others: Archive) -> Array:
    """The others may be one row too."""
    x, radius = (jnp.broadcast_to(entries, others.x.shape) for entries in (one.x, one.radius))
    by_point = jnp.all(jnp.abs(x - others.x) <= jnp.minimum(radius, others.radius), axis=-1)
    return has_same_value(one, others) | (by_point & jnp.isfinite(one.fun - others.fun))


def row_at(archive: Archive, index: Array | int) -> Archive:
    return jax.tree.map(lambda column: column[index], archive)


def as_table(row: Archive) -> Archive:
    return jax.tree.map(lambda entry: entry[None], row)


def lowest(archive: Archive) -> Archive:
    return row_at(archive, jnp.argmin(archive.ceiling))


def with_rows(archive: Archive, rows: Archive) -> Archive:
    """Take in any number of rows, lowest first, so that a turn is spent only on those kept."""

    def is_wanted(carry: tuple[Archive, Array]) -> Array:
        archive, waiting = carry
        return jnp.any((waiting < jnp.inf) & (waiting - rows.tolerance <= jnp.max(archive.ceiling)))

    def take_lowest(carry: tuple[Archive, Array]) -> tuple[Archive, Array]:
        archive, waiting = carry
        new = row_at(rows, jnp.argmin(waiting))
        joins = (is_same(new, rows) & (waiting < jnp.inf)) | (waiting == jnp.min(waiting))
        new = new._replace(arrivals=jnp.sum(_arrivals_at(new, rows), where=joins, dtype=jnp.int32))
        return _with_row(archive, new), jnp.where(joins, jnp.inf, waiting)

    return shards.while_loop(is_wanted, take_lowest, (archive, rows.ceiling))[0]


def _with_row(archive: Archive, new: Archive) -> Archive:
    same = is_same(new, archive)
    is_known = jnp.any(same)
    distances = jnp.where(same, jnp.abs(archive.fun - new.fun), jnp.inf)
    place = jnp.argmin(jnp.where(is_known, distances, -archive.ceiling))
    old = row_at(archive, place)
    kept, other = select(new.ceiling < old.ceiling, (new, old), (old, new))
    kept = kept._replace(arrivals=kept.arrivals + jnp.where(is_known, _arrivals_at(kept, other), 0))
    return jax.tree.map(lambda column, entry: column.at[place].set(entry), archive, kept)


def _arrivals_at(kept: Archive, others: Archive) -> Array:
    """A row that is too noisy to tell from it is no evidence for it."""
    is_near = is_same(kept, others._replace(tolerance=2 * kept.tolerance))
    return jnp.where(is_near, others.arrivals, 0)


def spread(archive: Archive) -> Array:
    """Of its values, or infinity while it has under two."""
    difference = jnp.max(archive.fun, where=archive.fun < jnp.inf, initial=-jnp.inf) - jnp.min(
        archive.fun
    )
    return jnp.where(difference > 0, difference, jnp.inf)


def joined(*archives: Archive) -> Archive:
    return jax.tree.map(lambda *columns: jnp.concatenate(columns), *archives)
