"""Between an `Estimate` and a `Ledger`: building, reopening and merging results."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmooth.model.status import Caveat, Status
from jaxsmooth.results.estimate import Estimate, Identity, Record
from jaxsmooth.results.signed_paths import SignedPaths
from jaxsmooth.results.summaries import covering_round_off, stored, summarise
from jaxsmooth.runtime.ledger import Ledger, Moments, Rows
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree, ravel_rows
from jaxsmooth.tracing import fingerprint

SETTINGS = ("kernel", "k", "m", "lag")
#: With fewer than this, standard errors are unreliable.
FEW_REPLICATES = 10
_IN_DIGEST = "params, ys, inputs, precision or the shape of h"


class Shapes(NamedTuple):
    """Trees shaped like one value of `h` and like one path."""

    value: Tree
    path: Tree


def filled(blank: Estimate, ledger: Ledger, shapes: Shapes, status: Status) -> Estimate:
    """`blank` with the ledger's replicates in it."""
    rows, moments, record = ledger.rows(), ledger.moments, open_record(blank)
    dtype = (
        trees.real_dtype()
        if blank.mean is None
        else np.result_type(*jax.tree.leaves(trees.on_host(blank.mean)), np.float32)
    )
    if rows is not None and rows.estimates is not None and moments.count:
        # From the sorted rows, so that the order in which work was done leaves no trace.
        mean, stderr = summarise(rows.estimates, dtype)
    else:
        variance = moments.squares[0] / (moments.count * (moments.count - 1) or np.nan)
        mean, stderr = stored(moments.mean[0], np.sqrt(variance), dtype)

    if record.is_exact:
        errors = covering_round_off(*(trees.unravel(x, shapes.value) for x in (mean, stderr)))
        stderr = ravel_rows(errors, 0)

    def as_tree(vector: Any) -> Tree:
        return trees.to_device(trees.unravel(vector, shapes.value))

    sound = 1.0 if status == Status.OK else np.nan
    result = dataclasses.replace(
        blank,
        mean=as_tree(mean * sound),
        stderr=as_tree(stderr * sound),
        status=trees.to_device(np.int32(status)),
    )
    if rows is None:
        return result
    paths = trees.like(shapes.path, rows.points) if rows.points else None
    return dataclasses.replace(
        result,
        estimates=None if rows.estimates is None else as_tree(rows.estimates),
        meeting_times=trees.to_device(rows.meeting_times),
        cost=trees.to_device(rows.cost),
        signed_paths=None if paths is None else SignedPaths(paths, rows.weights),
        record=record._replace(streams=rows.streams, moments=moments),
    )


def contents(result: Estimate) -> tuple[Rows, Moments]:
    """What a ledger needs to absorb a result."""
    record = jax.device_get(open_record(result))
    paths, weights = jax.device_get(result.signed_paths) or (None, None)
    estimates = None if result.estimates is None else ravel_rows(result.estimates, 1)
    times, cost = np.asarray(result.meeting_times), np.asarray(result.cost)
    rows = Rows(record.streams, times, cost, estimates, jax.tree.leaves(paths), weights)
    return rows, record.moments._replace(count=int(record.moments.count))


def open_record(result: Any) -> Record:
    """A result's record, or an error if it cannot be refined."""
    if not isinstance(result, Estimate):
        raise TypeError(f"Expected a js.Estimate, but got a {type(result).__name__}.")
    if result.record is None:
        raise ValueError(
            "Only a result that js.smooth, js.score or js.posterior returned outside jit can be "
            "refined or merged. For others, concatenate their .estimates."
        )
    return result.record


def check_same_problem(
    first: Identity, second: Identity, action: str, in_digest: str = _IN_DIGEST
) -> None:
    """Refuse to mix estimates of different things."""
    if not np.array_equal(first.digest, second.digest):
        differs = in_digest
    elif not fingerprint.are_of_one_model(
        (first.fingerprint, second.fingerprint),
        (first.signature, second.signature),
        bool(first.draws_counts),
    ):
        differs = "the model or h, or the prior"
    else:
        return
    raise ValueError(f"Cannot {action}: these are different problems ({differs}).")


def merge(*results: Estimate) -> Estimate:
    """Pool the replicates of separate jobs on one problem.

    The jobs need the same settings, and either different keys or, under one key, ranges that do
    not overlap (`first_replicate=`).

    Example:
        >>> model, params, ys = js.models.ar1(), {"a": 0.9, "q": 1.0, "r": 1.0}, [0.3, 1.2, 0.7]
        >>> settings = dict(kernel=js.cpf(32), k=5, m=20, num_replicates=50)
        >>> jobs = [js.smooth(jax.random.key(i), model, params, ys, **settings) for i in (0, 1)]
        >>> js.merge(*jobs).num_replicates
        100
    """
    if not results:
        raise ValueError("merge needs at least one result.")
    first, record = results[0], open_record(results[0])
    ledger = Ledger(trees.size(first.mean), keep_estimates=True)
    for result in results:
        check_same_problem(record.identity, open_record(result).identity, "merge")
        if int(result.status) != Status.OK:
            raise ValueError(
                "Cannot merge an unfinished run: leaving out its slow replicates would bias the "
                "result. Finish it with resume= first."
            )
        for name in SETTINGS:
            if getattr(result, name) != getattr(first, name):
                raise ValueError(
                    f"Cannot merge runs with {name}={getattr(first, name)} and {name}="
                    f"{getattr(result, name)}. Tune once, and give every job those settings."
                )
        ledger.absorb(*contents(result))
    streams = np.concatenate([open_record(result).streams for result in results])
    if repeated := len(streams) - len(np.unique(streams, axis=0)):
        raise ValueError(
            f"Cannot merge: the random streams of {repeated} replicates overlap. Give each job its "
            "own key, or its own first_replicate."
        )
    words = record.request[:2]
    start = streams[(streams[:, :2] == words).all(1), 2].min()
    request = np.array([*words, start, len(streams)], np.uint32)
    shapes = Shapes(first.mean, first.signed_paths and first.signed_paths.paths)
    blank = dataclasses.replace(first, record=record._replace(request=request))
    merged, values = filled(blank, ledger, shapes, Status.OK), None
    if merged.signed_paths and all(result.signed_values is not None for result in results):
        order = np.lexsort(streams.T[::-1])
        parts = (jax.tree.leaves(result.signed_values) for result in results)
        columns = [np.concatenate(column)[order] for column in zip(*parts, strict=True)]
        values = trees.like(first.signed_values, columns)
    caveats = np.bitwise_or.reduce([int(result.caveats) for result in results])
    caveats = int(caveats) & ~(Caveat.FEW_REPLICATES * (len(streams) >= FEW_REPLICATES))
    return dataclasses.replace(merged, signed_values=values, caveats=caveats)
