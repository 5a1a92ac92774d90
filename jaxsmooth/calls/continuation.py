"""Going on from earlier work: finding it, and making sure that it is of the same call."""

import hashlib
import itertools
import os
import pathlib
from typing import Any

import jax
import numpy as np

from jaxsmooth.data.columns import arranged, columns_of
from jaxsmooth.data.layout import Layout, Timing
from jaxsmooth.data.panels import Panel, plain_label
from jaxsmooth.mcmc.statistics.gradients import Route
from jaxsmooth.model.bind import bind_with_layouts, columns_in
from jaxsmooth.model.model import Model
from jaxsmooth.model.parameters import HoldsParams
from jaxsmooth.model.per_series import by_name
from jaxsmooth.model.problem import Conditional, Target
from jaxsmooth.results import refinement, storage
from jaxsmooth.results.estimate import Estimate, Identity
from jaxsmooth.results.labels import Labels, labels_of
from jaxsmooth.runtime import hosts
from jaxsmooth.runtime.replicator import Replicator, Settings
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.keys import is_key, to_words
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import fingerprint, probe, usage
from jaxsmooth.tracing.facts import Facts
from jaxsmooth.tuning.options import Options


def checkpoint_path(options: Options) -> pathlib.Path | None:
    """This process's file."""
    if options.checkpoint is None:
        return None
    path = pathlib.Path(options.checkpoint)
    return (
        path.with_name(f"{path.name}.{jax.process_index()}")
        if hosts.spans_hosts(options.mesh)
        else path
    )


def earlier_work(options: Options) -> Estimate | None:
    """The result given as `resume=`, or else the checkpoint if there is one."""
    if options.resume is not None:
        if hosts.spans_hosts(options.mesh):
            raise ValueError("Over several hosts, use checkpoint= or js.merge in place of resume=.")
        refinement.open_record(options.resume)
        return options.resume
    path = checkpoint_path(options)
    return storage.load(path) if path is not None and os.path.exists(path) else None


def bind_like(
    earlier: Any, model: Model, params: Tree, ys: Tree, inputs: Tree, timing: Timing
) -> tuple[Conditional, Labels]:
    """The target and its labels, with columns and series in the order of any earlier result."""
    like = getattr(earlier, "labels", Labels(0))
    columns, order = like.columns, like.names
    if isinstance(earlier, HoldsParams):
        columns, order = earlier.columns, earlier.series
    ys, inputs = arranged(ys, inputs, columns_in(params) or columns)
    names = tuple(map(plain_label, ys.labels)) if isinstance(ys, Panel) else ()
    if names != order and set(names) == set(order):
        params, places = by_name(params, names), [names.index(name) for name in order]
        if isinstance(inputs, Panel):
            inputs = Panel(tuple(ys.matching(inputs)[place] for place in places), None)
        timing = timing.reordered(ys, places)
        ys = Panel(tuple(ys.series[place] for place in places), order, ys.freq)
    target, layouts = bind_as_stored(earlier, model, params, ys, inputs, timing)
    labels = labels_of(ys, layouts)._replace(columns=columns_of(ys, inputs))
    is_same_index = isinstance(earlier, Estimate) and like[:3] == labels[:3]
    if is_same_index and labels.has_absent and not like.grid:
        raise ValueError(
            "The earlier run took each row for one step, although times are absent between them. "
            'Write freq="rows" to go on with it, or start again to have those as missing rows.'
        )
    return target, labels


def bind_as_stored(
    earlier: Any, model: Model, params: Tree, ys: Tree, inputs: Tree, timing: Timing
) -> tuple[Conditional, list[Layout]]:
    """On the Euler steps of an earlier result, which in an old file its inputs did not cut."""
    if isinstance(earlier, Estimate) and earlier.labels.is_continuous:
        timing = timing._replace(cuts=earlier.labels.is_cut)
    target, layouts = bind_with_layouts(model, params, ys, inputs, timing)
    # A fit keeps no labels, but its digest tells which steps it had.
    data = getattr(earlier, "data", None) if isinstance(earlier, HoldsParams) else None
    if data is None or not target.is_continuous or trees.is_traced(target):
        return target, layouts
    if not is_of_data(data, target):
        uncut = bind_with_layouts(model, params, ys, inputs, timing._replace(cuts=False))
        return uncut if is_of_data(data, uncut[0]) else (target, layouts)
    return target, layouts


def data_digest(target: Conditional) -> np.ndarray:
    """Equal for equal data, in whatever container or dtype they came. Stored results depend on it.

    Its first half is of the observed rows. Its second is of the gaps among them, and of the inputs
    that move the state there. Rows after the last observation change no likelihood.
    """
    (_, ys, _, observed), inputs = trees.on_host((target.steps, target.identifying_inputs()))
    gaps = ~observed & (np.cumsum(observed[..., ::-1], -1)[..., ::-1] > 0)

    def digest(leaves: Any, rows: np.ndarray) -> bytes:
        values = (np.nan_to_num(np.asarray(x, "<f4")[rows], nan=1e38) for x in leaves)
        return hashlib.sha256(b"".join(x.tobytes() for x in values)).digest()

    moving = usage.inputs_that_move(target.one_series()) if gaps.any() else []
    at_gaps = [*np.indices(gaps.shape), *itertools.compress(jax.tree.leaves(inputs), moving)]
    halves = digest(jax.tree.leaves((ys, inputs)), observed) + digest(at_gaps, gaps)
    return np.frombuffer(halves, np.uint8)


def is_of_data(stored: np.ndarray, target: Conditional) -> bool:
    """Older files hold only the first half of the digest."""
    return bool((stored == data_digest(target)[: len(stored)]).all())


def identity_of(replicator: Replicator, given: Target, facts: Facts) -> Identity:
    """Equal values give equal digests, in whatever container or dtype they came.

    The replicator's target may hold the keys in its state, unlike the one that was `given`.
    """
    statistic, signature = replicator.statistic, facts.signature
    if at_keys := getattr(statistic, "route", None) == Route.KEYS:
        signature = np.asarray(probe.probe(replicator.problem.one_series(), statistic)[1])
    digest = hashlib.sha256(str(trees.real_dtype()).encode())
    for leaf in jax.tree.leaves(replicator.unpadded.identifying()):
        if not is_key(leaf):
            values = np.asarray(leaf, "<f8")
            digest.update(str(values.shape).encode() + np.nan_to_num(values, nan=1e300).tobytes())
    digest.update(str([leaf.shape for leaf in jax.tree.leaves(replicator.value_shape())]).encode())
    kind = type(statistic).__name__, at_keys, given.model.observes_initial
    functions = *fingerprint.defining(given.model), *given.prior_functions
    return Identity(
        np.frombuffer(digest.digest(), np.uint8),
        signature,
        fingerprint.of([*functions, *statistic.functions], kind),
        probe.are_whole(facts.moves),
    )


def continued(
    replicator: Replicator, identity: Identity, options: Options, earlier: Estimate
) -> tuple[Settings, int]:
    """The earlier work's settings and first index, or an error if this call is another."""
    record = refinement.open_record(earlier)
    action = "resume" if options.resume is not None else f"resume from {options.checkpoint}"
    refinement.check_same_problem(record.identity, identity, action)
    *words, first, planned = map(int, record.request)
    if words != np.asarray(to_words(replicator.key)).tolist():
        raise ValueError(f"Cannot {action}: it has another key. Use the same key, or js.merge.")
    used = {name: getattr(earlier, name) for name in refinement.SETTINGS}
    for name, value in (used | {"first_replicate": first}).items():
        if (given := getattr(options, name)) is not None and value != given:
            raise ValueError(
                f"Cannot {action}: it has {name}={value}, not {given}. Leave {name} out."
            )
    kernel, count = options.kernel or earlier.kernel, options.num_replicates or planned
    kernel.check(replicator.problem.one_series())
    if count < planned:
        raise ValueError(
            f"Cannot {action} with num_replicates={count}. That is the total, so it must be at "
            f"least the {planned} first asked for: dropping replicates could bias the result."
        )
    return Settings(kernel, int(earlier.k), int(earlier.m), int(earlier.lag), count), first
