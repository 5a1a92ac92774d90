"""The data of a series in continuous time, laid on its grid of Euler steps."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsmooth.data import covariates, parts, series, times
from jaxsmooth.data.layout import Layout, MovesRead, Timing
from jaxsmooth.data.parts import Part, Parts
from jaxsmooth.data.schedule import Clock, EulerGrid, Stop, are_dates, schedule
from jaxsmooth.data.series import is_pandas
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.trees import Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tick:
    """The `u` of one Euler step.

    Attributes:
        before: the user's inputs at its start, and `after` those at its end.
        length: in the model's unit of time. A step that no time passes in never `moves`.
        empties: for each accumulated entry, whether it starts from zero; and `reported`, whether
            the next step's does.
    """

    before: Tree
    after: Tree
    length: Any
    moves: Any
    empties: Any
    reported: Any


def laid_out(
    clock: Clock, ys: Parts, inputs: Parts, timing: Timing, moves_read: MovesRead
) -> Layout:
    """A series that has no `ys` is one to simulate."""
    leader, when = _times_of_rows(clock, ys, timing)
    plan = schedule(clock, timing, when.values)
    labelled = [leader, when] if ys.each else [when]
    partners = [covariates.partner_of(part, labelled) for part in inputs.each]
    own_times = [
        covariates.own_times(clock, part, labelled) if partner is None else None
        for part, partner in zip(inputs.each, partners, strict=True)
    ]
    are_read = moves_read(inputs.row_shapes()) if inputs.each else []
    for part, own, is_read in zip(inputs.each, own_times, are_read, strict=True):
        if own is not None and is_read and timing.cuts:
            plan = plan._replace(tolerance=max(plan.tolerance, clock.tolerance(own)))
            moments = clock.since(plan.origin, own, f"The index of {part.place}")
            plan = plan.with_stops(clock, moments, Stop.INPUT)

    earlier = timing.earlier and timing.earlier.inputs
    found = _inputs_on_grid(clock, plan, inputs, own_times, partners, are_read, earlier)
    ends, lengths = plan.ends, np.repeat(plan.gaps / plan.counts, plan.counts)
    y, observed = _observations(plan, ys, leader)
    # A step that holds the state is still computed, so it has a length that any model can take.
    safe = np.where(lengths > 0, lengths, clock.dt).astype(trees.real_dtype())
    for part, own in zip(inputs.each, found, strict=True):
        safe = _unless_ambiguous(safe, own.is_ambiguous, part)
    before, after = (inputs.structure.unflatten(own[side] for own in found) for side in (0, 1))
    counting = _counting(clock, plan, ys, y, observed, earlier)
    if timing.earlier is not None:
        _refuse_if_repeated(plan, y, timing.earlier.ys)
    shown, has_row = plan.rows[plan.is_shown], plan.rows >= 0
    return Layout(
        y,
        Tick(before, after, safe, lengths > 0, *counting),
        observed,
        ends[plan.is_shown],
        plan.labels,
        when.keys[0] or "time",
        num_trailing=int(np.argmax(shown[::-1] >= 0)),
        is_cut=timing.cuts,
        given_rows=ends[has_row][np.argsort(plan.rows[has_row])],
    )


def _inputs_on_grid(
    clock: Clock,
    plan: EulerGrid,
    inputs: Parts,
    own_times: list[Any],
    partners: list[Part | None],
    are_read: list[bool],
    earlier: Any,
) -> list[covariates.OnGrid]:
    befores = jax.tree.leaves(earlier["after"]) if earlier else []
    held, found = covariates.held_columns(clock, inputs.each), []
    for place, (part, partner) in enumerate(zip(inputs.each, partners, strict=True)):
        values = part.values if partner is None else parts.paired(part, partner)
        knots = covariates.knots_of(clock, plan, part, own_times[place], values)
        # Earlier inputs of other shapes are refused when the filter goes on.
        fits = place < len(befores) and befores[place].shape[1:] == values.shape[1:]
        before = befores[place] if fits else None
        found.append(
            covariates.on_grid(clock, plan, part, knots, held[place], before, are_read[place])
        )
    return found


def _times_of_rows(clock: Clock, ys: Parts, timing: Timing) -> tuple[Any, Part]:
    """The leading part of `ys`, and the times of its rows as a part of their own."""
    leader, given = ys.leader if ys.each else None, timing.times
    if given is None:
        given = leader and leader.index
        is_numbered = given is not None and times.are_integers(given)
        if given is None or given.nlevels > 1 or (is_numbered and timing.freq is None):
            raise ValueError(
                "This model is in continuous time, so it needs the time of each row. Pass times=, "
                "or give ys an index of times. Unnamed whole numbers may be row numbers: if they "
                "are the times, pass times=ys.index. For several series, use js.panel."
            )
    values = clock.read(given, "times")
    index = given.index if is_pandas(given) else None
    when = Part("times", (getattr(given, "name", None),), values, index, index)
    if leader is None:
        return None, when
    if leader.index is not None and index is not None:
        when = when._replace(
            values=parts.paired(when, leader), index=leader.index, numbers=leader.numbers
        )
    if len(when.values) != len(leader.values):
        raise ValueError(
            f"times has {len(when.values)} entries but ys has {len(leader.values)} rows. Give one "
            "each."
        )
    if not are_dates(when.values):
        for part in ys.each:
            _refuse_times_as_column(part, leader, when.values)
    return leader, when


def _refuse_times_as_column(part: Part, leader: Part, moments: np.ndarray) -> None:
    if len(part.columns) > 1 and np.ptp(moments) > 0:
        for name, column in zip(part.columns, parts.paired(part, leader).T, strict=True):
            if np.array_equal(column, moments):
                raise ValueError(
                    f"The column {name!r} of {part.place} holds the times, but would be read as a "
                    "measurement. Drop it."
                )


def _observations(plan: EulerGrid, ys: Parts, leader: Part) -> tuple[Tree, Any]:
    """Those of each step, and which steps are observed."""
    source = np.full(plan.counts.sum(), -1)
    source[plan.ends - 1] = plan.rows
    if not ys.each:
        return None, np.zeros(len(source), bool)
    order, has_row = plan.rows[plan.rows >= 0], source >= 0
    arrays = ys.joined([values[order] for values in ys.in_order_of(leader)])
    # Whole numbers cannot be NaN, so they repeat the first row there.
    xp, y = staging.namespace(arrays), trees.row(arrays, np.where(has_row, has_row.cumsum() - 1, 0))
    y = jax.tree.map(
        lambda x: xp.where(trees.align(has_row, x), x, xp.nan) if x.dtype.kind == "f" else x, y
    )
    return y, has_row & series.observed_rows(y)


def _unless_ambiguous(lengths: Any, is_ambiguous: Any, part: Part) -> Any:
    """Refuse an input that may be held or interpolated. If it is traced, the run fails instead."""
    if trees.is_traced(is_ambiguous):
        return jax.numpy.where(is_ambiguous, np.nan, lengths)
    if is_ambiguous:
        names = [name for name in (*part.keys, *part.columns) if name is not None]
        raise ValueError(
            f"{part.place} changes, and has only whole values, so it may be a dose or a switch "
            "that keeps its last value, or a quantity that changes gradually. Say which when you "
            f"build the model: holds={f'[{names[-1]!r}]' if len(names) == 1 else 'True'} keeps the "
            "last value, holds=False interpolates, and a list names the inputs that are held."
        )
    return lengths


def _counting(
    clock: Clock, plan: EulerGrid, ys: Parts, y: Tree, observed: Any, earlier: Any
) -> tuple[Any, Any]:
    """`Tick.empties` and `Tick.reported`."""
    if not clock.accumulates:
        return None, None
    if (repeated := plan.gaps[plan.is_shown][1:] == 0).any() or (earlier and plan.gaps[0] == 0):
        raise ValueError(
            f"The time {plan.labels[repeated.argmax() + 1 if repeated.any() else 0]} is repeated, "
            "but the model accumulates between rows. Combine those rows."
        )
    if plan.gaps[0] == 0 and not trees.is_traced(observed) and observed[0]:
        raise ValueError(
            f"The model starts at the first time, {plan.labels[0]}, when nothing has accumulated "
            "yet. Give as start_time the moment at which counting for that row began."
        )
    kinds = np.full(plan.counts.sum(), Stop.INPUT)
    kinds[plan.ends - 1] = plan.kinds
    has_row = kinds == Stop.ROW
    # After the data, every time that is asked for ends an interval.
    is_later = (kinds == Stop.ASKED) & (has_row[::-1].cumsum()[::-1] == 0)
    always = is_later | (kinds == Stop.OPENING)
    by_row = has_row | (kinds == Stop.ABSENT)
    each = [
        always | (by_row if column is None else has_row & _has_value(y, column, ys))
        for _, column in clock.accumulates
    ]
    reported = staging.namespace(each).stack(each, 1)
    first = np.ones((1, len(each)), bool) if earlier is None else earlier["reported"][-1:]
    empties = staging.namespace(first, reported).concatenate([first, reported[:-1]])
    return empties | (np.arange(len(kinds)) == 1)[:, None] & (plan.gaps[0] == 0), reported


def _has_value(y: Tree, column: Any, ys: Parts) -> Any:
    """Whether this column of `ys` has a value, at each step."""
    if y is None:
        return True
    values = trees.ravel_rows(y, 1)
    own = ys.each[0].columns if ys.each[0].place == "ys" else ()
    names = list(own or trees.entry_names(trees.row(y, 0), "ys"))
    if column not in (*names, *range(len(names))):
        raise ValueError(f"accumulates names the column {column!r}, but ys has {names}.")
    position = names.index(column) if column in names else column
    return ~staging.namespace(values).isnan(values[:, position])


def _refuse_if_repeated(plan: EulerGrid, y: Tree, earlier: Tree) -> None:
    """New readings may share the time of the last old one, but that one must not come again."""
    if plan.gaps[0] > 0 or trees.is_traced((y, earlier)):
        return
    new, old = trees.ravel_rows(y, 1)[: (plan.moments == 0).sum()], trees.ravel_rows(earlier, 1)[-1]
    if new.shape[1:] == old.shape and (new == old).all(1).any():
        raise ValueError(
            f"ys has the reading at {plan.labels[0]} that was filtered already. With resume=, give "
            "only the new rows. If it is a second reading of the same value, filter all rows again."
        )
