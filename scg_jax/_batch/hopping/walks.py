"""When a team's walks end, and where the next ones begin.

A walk ends at a minimum that has been exhausted, by this walk or an earlier one. The lowest minimum
is never exhausted for good: it gets a share of all hops.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._batch.hopping import archive as archives
from scg_jax._batch.hopping.archive import Archive
from scg_jax._batch.hopping.moves import Kind
from scg_jax._batch.hopping.walker import WIDE_MOVES, Walker
from scg_jax._solver.iterate import as_int32, first_true

REMEMBERED = 64  # ends of walks
RECORD_SHARE = 0.06
RETURNING = 8  # walkers, of which one may go back to the lowest minimum


class Walks(NamedTuple):
    ends: Array  # the values of f at the latest, in a ring
    place: Array  # of the next
    record: Array
    hops_at_record: Array


def no_walks(dtype: Any) -> Walks:
    ends = jnp.full(REMEMBERED, jnp.inf, dtype)
    return Walks(ends, as_int32(0), ends[0], as_int32(0))


def next_kinds(
    walks: Walks, walkers: Walker, has_hopped: Array, archive: Archive, hops: Array
) -> tuple[Walks, Array]:
    """For walkers with a leading axis, after `hops` in all. WIDE stands for going on."""
    record, minima, dtype = archives.lowest(archive), walkers.minimum, archive.fun.dtype
    fun = minima.fun
    is_at_record = archives.has_same_value(minima, record)
    is_new = record.fun < walks.record - record.tolerance
    spent = jnp.where(is_new, 0, walks.hops_at_record)
    spent += jnp.sum(has_hopped & is_at_record, dtype=jnp.int32)
    owed = RECORD_SHARE * hops.astype(dtype) - spent.astype(dtype)

    distances = jnp.abs(fun[:, None] - walks.ends[None])
    is_known = jnp.any(distances <= minima.tolerance[:, None], axis=1)
    is_exhausted = walkers.exhaustion >= 1
    is_added = has_hopped & is_exhausted & ~is_known & (fun < jnp.inf)
    added = jnp.cumsum(is_added, dtype=jnp.int32)
    places = jnp.where(
        is_added & (added <= REMEMBERED), (walks.place + added) % REMEMBERED, REMEMBERED
    )
    ends = walks.ends.at[places].set(fun, mode="drop")

    may_return = (jnp.arange(len(fun)) % RETURNING == 0) & (walkers.kind != as_int32(Kind.RETURN))
    kinds = first_true(
        [
            ((fun < jnp.inf) & ~(is_known | is_exhausted), Kind.WIDE),
            (is_at_record & (owed > 0), Kind.WIDE),
            (may_return & (owed > WIDE_MOVES) & (record.fun < jnp.inf), Kind.RETURN),
        ],
        Kind.FRESH,
    )
    return Walks(ends, (walks.place + added[-1]) % REMEMBERED, record.fun, spent), kinds
