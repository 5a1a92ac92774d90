"""The guide, and one particle's step under it."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.guides import tilting
from jaxsmooth.model.problem import Conditional, Problem, Step
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.backend.matrices import dot, times
from jaxsmooth.toolbox.backend.platforms import stored
from jaxsmooth.toolbox.backend.versions import is_tracing
from jaxsmooth.tracing import form

# A particle this far below the weight of the guide's own path cannot matter, even if it is NaN.
_LOST = -100.0
# With this many resamplings, lineages merge and the cost of whole filters grows like T squared.
_MANY_RESAMPLINGS = 24
# A block is this share of the wait between them, and must outweigh the bootstrap draw that opens
# it.
_BLOCK_SHARE, _SHORTEST_BLOCK = 0.5, 8


_FIELDS = {
    "previous": "p",
    "on_log_scale": "p",
    "state": "x",
    "noise": "z",
    "shift": "z",
    "gain": "zp",
    "pull": "zp",
    "root": "rz",
    "inverse_root": "rz",
    "value_root": "pp",
    "value_slope": "p",
    "observation_root": "pp",
    "log_observation": "",
    "log_noise_ratio": "",
    "tilting_table": "zs",
    "conserved": "cc",
}


class Particle(NamedTuple):
    """A state, the noise that made it, and a log weight relative to the guide's own path."""

    x: Array
    z: Array
    log_weight: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stage:
    """One time step, expanded about a path `(x', z')`. With `d = x_{t-1} - previous`:

        q(z_t | x_{t-1}) = N(noise + shift + gain d, (root' root)^-1)
        V(x_{t-1})       = |value_root d|^2 / 2 + value_slope . d

    `exp(-V)` stands for the likelihood of `y_t..y_T`. `observation_root` is the root of
    the curvature of `-log g`. At time 0, `d` is empty. `gain` is `pull` times the slope of `F` in
    the state, and particles use `pull (F(x_{t-1}, noise) - state)` for `gain d`: the same to first
    order, and still on target where `F` is not linear.

    If some draw is not normal, `z` holds the controls of `form`, and particles go by
    `tilting_table`. The precision of `z` is then `I + root' root`, with a row of `root` for each
    entry of the state.

    Sums of positive entries that the model conserves are not linear on the log scale. `conserved`
    projects on them, and there a deviation is the plain one.

    The fields lie along the last axis of one array, because each array that passes through a loop
    costs operations to compile and to launch. `sizes` are the lengths of `d`, `x`, `z` and a
    row of `tilting_table`.
    """

    packed: Array
    sizes: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    uses_logs: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, uses_logs: bool, **fields: Any) -> "Stage":
        sizes = len(fields["previous"]), len(fields["state"]), *fields["tilting_table"].shape
        fields["conserved"] = jnp.zeros(_shapes(sizes, uses_logs)["conserved"])
        return cls(jnp.concatenate([fields[name].ravel() for name in _FIELDS]), sizes, uses_logs)

    def __getattr__(self, name: str) -> Array:
        start = 0
        for field, shape in _shapes(self.sizes, self.uses_logs).items() if name in _FIELDS else ():
            stop = start + math.prod(shape)
            if field == name:
                return self.packed[..., start:stop].reshape(self.packed.shape[:-1] + shape)
            start = stop
        raise AttributeError(name)

    def having(self, **fields: Any) -> "Stage":
        """With other values of these fields, on the host."""
        copy = dataclasses.replace(self, packed=np.array(self.packed))  # type: ignore[arg-type]
        for name, values in fields.items():
            getattr(copy, name)[...] = values
        return copy

    def conserving(self, projection: Array) -> "Stage":
        """With this as `conserved` at all times, if it has that field."""
        if not self.multiplies_normals:
            return self
        xp = staging.namespace(self, projection)
        each = xp.broadcast_to(projection.ravel(), (*self.packed.shape[:-1], projection.size))
        packed = xp.concatenate([self.packed[..., : -projection.size], each], -1)
        return dataclasses.replace(self, packed=packed)

    @property
    def multiplies_normals(self) -> bool:
        return self.uses_logs and not self.tilts

    @property
    def tilts(self) -> bool:
        return self.sizes[3] > 0

    def miss(self, x: Array) -> Array:
        """The deviation of a new state, or zero if it has none."""
        found = self._from(self.state, x)
        return jnp.where(jnp.isfinite(found), found, 0)

    def deviation(self, x: Array) -> Array:
        return self._from(self.previous, x)

    def _from(self, origin: Array, x: Array) -> Array:
        found = deviation(x, origin, self.on_log_scale if self.uses_logs else None)
        return found + times(self.conserved, x - origin - found) if self.conserved.size else found

    def centre(self, x: Array, step_size: Any = 1) -> Array:
        return self.noise + step_size * self.shift + times(self.gain, self.deviation(x))

    def aim(self, drifted: Array) -> Array:
        """The centre for a particle that `noise` alone would take to `drifted`."""
        return self.noise + self.shift + times(self.pull, self.miss(drifted))

    def value(self, x: Array) -> Array:
        white = times(self.value_root, self.deviation(x))
        return dot(white, white) / 2 + dot(self.value_slope, self.deviation(x))

    def normals_needed(self, problem: Problem) -> int:
        return form.normals_needed(problem)[self.sizes[0] > 0]

    def begin(
        self, problem: Problem, defensive_weight: Array, normals: Array, from_prior: Array
    ) -> Particle:
        """Draw `x_0`."""
        if self.tilts:
            miss = form.start(problem, self.noise) - self.state
            aim = tilting.Aim(self.noise, self.tilting_table, miss, defensive_weight, from_prior)
            x, z, log_ratio = tilting.draw(form.starting(problem), aim, normals)
            return Particle(x, z, log_ratio - self.log_noise_ratio)
        z, log_ratio = _draw_noise(
            self, defensive_weight, self.centre(jnp.zeros(0)), normals, from_prior
        )
        return Particle(form.start(problem, z), z, log_ratio)

    def propose(
        self,
        problem: Problem,
        defensive_weight: Array,
        step: Step,
        x: Array,
        normals: Array,
        from_prior: Array,
    ) -> Particle:
        """Draw `x_t`, with the log ratio of its law to the proposal."""
        drifted = form.move(problem, x, self.noise, step)
        if self.tilts:
            aim = tilting.Aim(
                self.noise, self.tilting_table, self.miss(drifted), defensive_weight, from_prior
            )
            program = form.moving(problem, form.as_state(problem, x), step)
            moved, z, log_ratio = tilting.draw(program, aim, normals)
            return Particle(moved, z, log_ratio - self.log_noise_ratio)
        z, log_ratio = _draw_noise(self, defensive_weight, self.aim(drifted), normals, from_prior)
        return Particle(form.move(problem, x, z, step), z, log_ratio)


def deviation(x: Array, origin: Array, on_log_scale: Array | None) -> Array:
    """`x - origin`, or on the log scale `origin log(x / origin)`, of the same slope.

    `on_log_scale` is 0 for a plain entry, 1 for a positive one, and 2 for a count, which gains 1.
    """
    if on_log_scale is None:
        return x - origin
    gap, origin = x - origin, origin + (on_log_scale > 1)
    logged = (on_log_scale > 0) & (x + (on_log_scale > 1) > 0) & (origin > 0)
    ratio = jnp.where(logged, x + (on_log_scale > 1), 1) / jnp.where(logged, origin, 1)
    return jnp.where(logged, origin * jnp.log(ratio), gap)


def _shapes(sizes: tuple[int, ...], uses_logs: bool) -> dict[str, tuple[int, ...]]:
    lengths = dict(zip("pxzs", sizes, strict=True))
    lengths["r"] = lengths["x" if lengths["s"] else "z"]
    lengths["c"] = lengths["p"] if uses_logs and not lengths["s"] else 0
    return {name: tuple(lengths[axis] for axis in axes) for name, axes in _FIELDS.items()}


class Diagnostic(enum.IntEnum):
    """Why a guide is not to be trusted."""

    NONE = 0
    UNFAITHFUL = 1
    NO_MODE = 2
    SEVERAL_MODES = 3
    OUTDONE = 4
    FAULT = 5
    HEAVY_TAILS = 6
    NOISY = 7
    NO_BETTER = 8
    TOO_LARGE = 9
    NEEDLESS = 10
    RARE_OUTCOME = 11

    @property
    def reason(self) -> str:
        return _REASONS[self]

    @property
    def may_pass(self) -> bool:
        """Whether a poor start may be its cause, so that the guide is sound nearer the top."""
        lasting = Diagnostic.UNFAITHFUL, Diagnostic.NO_MODE, Diagnostic.TOO_LARGE
        return self not in (Diagnostic.NONE, Diagnostic.NEEDLESS, *lasting)


_REASONS = {
    Diagnostic.UNFAITHFUL: (
        "a sampler uses one key twice, draws from more whole numbers than reals can hold, or is "
        "not a function of its own draws"
    ),
    Diagnostic.NO_MODE: "no path was found at which the model has finite derivatives",
    Diagnostic.SEVERAL_MODES: "the smoothing law has several modes, and a guide would see only one",
    Diagnostic.OUTDONE: "plain filters found much likelihood that the guide missed",
    Diagnostic.RARE_OUTCOME: "the data call for a rare outcome that the guide missed",
    Diagnostic.FAULT: "the model is NaN or impossible where the guide leads",
    Diagnostic.HEAVY_TAILS: "the smoothing law has heavier tails than the guide can cover",
    Diagnostic.NO_BETTER: "a guide's weights are little more even than a bootstrap filter's",
    Diagnostic.TOO_LARGE: "the state is too large for one, in time or for the memory limit",
    Diagnostic.NEEDLESS: "bootstrap particles finish sooner than one would compile",
    Diagnostic.NOISY: "the smoothing law is too far from Gaussian for this number of particles",
}


class Guide(NamedTuple):
    """The stages of time 0 and of times `1..T`, and what the pilot filters showed.

    A switching state has stages of its own kinds, which only whole filters can use.

    Attributes:
        defensive_weight: the chance that a step draws from the prior instead, which bounds its
            weight.
        scaled_variance: `N` times the variance of a filter's log-likelihood.
        resamplings: how often a filter resamples.
        diagnostic: a `Diagnostic` code.
        bootstrap_variance: the scaled variance of a bootstrap filter; infinite if that was not
            measured, or if such a filter cannot be trusted here.
        defensive_floors: the least defensive weight at each of times `0..T`, if some need more.
    """

    first: Any
    rest: Any
    defensive_weight: Array
    scaled_variance: Array
    resamplings: Array
    diagnostic: Any
    bootstrap_variance: Any
    defensive_floors: Any = None

    @classmethod
    def of(cls, first: Any, rest: Any) -> "Guide":
        """The guide of one series with these stages, which no pilot has run."""
        xp: Any = jnp if is_tracing() else np
        zero, unknown = (xp.full((), value, trees.real_dtype()) for value in (0, np.inf))
        return cls(first, rest, zero, zero, zero, xp.int32(Diagnostic.NONE), unknown)

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.log_scale + self.first.shift.sum() + self.rest.shift.sum())

    @property
    def switches(self) -> bool:
        return not isinstance(self.first, Stage)

    @property
    def is_bootstrap(self) -> bool:
        return bool((np.asarray(self.defensive_weight) == 1).all())

    def unjudged(self) -> "Guide":
        """This guide with no doubt, for a caller who tests it elsewhere."""
        mild: Any = np.minimum(np.asarray(self.scaled_variance), 1)
        return self._replace(
            diagnostic=np.zeros(self.diagnostic.shape, np.int32), scaled_variance=mild
        )

    def as_bootstrap_where(self, condition: Any) -> "Guide":
        """Where the condition holds, every step draws from the prior, which leaves no doubt."""
        xp = staging.namespace(condition)
        return self._replace(
            defensive_weight=xp.where(condition, 1, self.defensive_weight),
            scaled_variance=xp.where(condition, self.bootstrap_variance, self.scaled_variance),
            diagnostic=xp.where(condition, 0, self.diagnostic),
        )

    def of_panel_up_to(self, num_steps: int) -> "Guide":
        """Without the later stages. It is as good as before, if those had no observation."""
        rest = trees.row(self.rest, (slice(None), slice(num_steps)))
        floors = trees.row(self.defensive_floors, (slice(None), slice(num_steps + 1)))
        return self._replace(rest=rest, defensive_floors=floors)

    def over_time(self, field: str) -> Array:
        """Of one series' stages, at times `0..T`."""
        first, rest = getattr(self.first, field), getattr(self.rest, field)
        xp = np if isinstance(rest, np.ndarray) and isinstance(first, np.ndarray) else jnp
        return xp.concatenate([first[None], rest])

    @property
    def log_scales(self) -> Array:
        """The terms of `log_scale`, likewise."""
        return self.over_time("log_noise_ratio") + self.over_time("log_observation")

    @property
    def log_scale(self) -> Array:
        """The log weight of the guide's own path, which at a mode is Laplace's log-likelihood."""
        return self.first.log_noise_ratio + (
            self.rest.log_noise_ratio + self.rest.log_observation
        ).sum(-1)


def bootstrap_guide(problem: Problem) -> Guide:
    """The guide of a bootstrap filter."""
    xp: Any = jnp if is_tracing() else np
    uses_logs = form.may_multiply(problem)
    state, start, move = form.sizes(problem)

    width = tilting.width(state) * form.tilts(problem)

    def stage(*sizes: Any) -> Stage:
        fields = {name: np.zeros(shape) for name, shape in _shapes(sizes, uses_logs).items()}
        if not width:
            fields |= dict.fromkeys(("root", "inverse_root"), np.eye(sizes[2]))
        packed = np.concatenate([x.ravel() for x in fields.values()])
        return Stage(xp.asarray(packed, trees.real_dtype()), sizes, uses_logs)

    one = stage(state, state, move, width)
    rest = jax.tree.map(lambda x: xp.broadcast_to(x, (problem.num_steps, len(x))), one)
    return Guide.of(stage(0, state, start, width), rest)


def bootstrap_guides(target: Conditional) -> Guide:
    """For each series, a guide under which every step draws from the model's own laws."""
    one = bootstrap_guide(target.one_series())
    xp, one = staging.namespace(one), one._replace(defensive_weight=one.defensive_weight + 1)
    each = jax.tree.map(lambda x: xp.broadcast_to(x, target.series_shape + x.shape), one)
    return trees.to_device(each)


def run_on(guide: Guide, panel: Conditional) -> Guide:
    """The guide of some series' first steps, with draws from the prior up to the panel's end."""
    series, done, _ = guide.rest.packed.shape
    if done == panel.num_steps:
        return guide
    prior = trees.row(trees.on_host(bootstrap_guide(panel.one_series()).rest), slice(done, None))
    last = guide.rest.state[:, -1:]
    later = jax.tree.map(lambda x: np.broadcast_to(x, (series, *x.shape)), prior)
    later = later.having(previous=last, state=last)
    rest = jax.tree.map(lambda *parts: np.concatenate(parts, 1), guide.rest, later)
    widths = (0, 0), (0, panel.num_steps - done)
    floors = jax.tree.map(lambda x: np.pad(x, widths), guide.defensive_floors)
    return guide._replace(rest=rest, defensive_floors=floors)


def blank_guide(target: Conditional) -> Guide:
    """Zeros, in the shapes that a search gives."""
    return trees.host_zeros(jax.eval_shape(lambda: bootstrap_guides(target)))


def in_blocks_of(resamplings: Any, num_steps: int) -> Any:
    """The steps that a block should have, or zero if whole filters are better."""
    block = _BLOCK_SHARE * num_steps / (resamplings + 1)
    return block * ((resamplings > _MANY_RESAMPLINGS) & (block >= _SHORTEST_BLOCK))


def advance(
    problem: Problem,
    defensive_weight: Array,
    given: tuple[Stage, Step, Array],
    x: Array,
    log_weight: Array,
    normals: Array,
    from_prior: Array,
    temper: Any = 1,
    log_observation: Callable[[Array, Step], Array] | None = None,
) -> Particle:
    """Draw `x_t`, and weigh it by `N(z_t; 0, I) g(y_t | x_t)^temper / q(z_t | x_{t-1})`.

    `given` ends in whether the step counts; one that only pads the series changes nothing. Any
    `log_observation` is a quicker form of the model's own.
    """
    stage, step, counts = given
    moved, z, log_ratio = stage.propose(problem, defensive_weight, step, x, normals, from_prior)
    drawn = log_weight + log_ratio
    log_g = (log_observation or functools.partial(form.log_observation, problem))(moved, step)
    weighed = drawn + temper * (log_g - stage.log_observation)
    # Feedback on a stray particle can lead it where the prior never goes, and the model overflows.
    lost = (log_weight == -jnp.inf) | (~(weighed < jnp.inf) & (drawn < _LOST))
    weighed = jnp.where(lost, -jnp.inf, weighed)
    return Particle(jnp.where(counts, moved, x), z, jnp.where(counts, weighed, log_weight))


def in_strides(rows: Any, length: int, skip: int = 0) -> tuple[Any, Array]:
    """Rows over time as `[strides, length]`, after `skip` blank ones, and which of them count."""
    count = len(jax.tree.leaves(rows)[0])
    indices = np.arange(-skip, count + (-count - skip) % length).reshape(-1, length)
    after = indices.size - count - skip

    def cut(leaf: Array) -> Array:
        widths = [(skip, after)] + [(0, 0)] * (leaf.ndim - 1)
        leaf = jnp.pad(leaf, widths, mode="edge") if skip + after else leaf
        return leaf.reshape(*indices.shape, *leaf.shape[1:])

    return jax.tree.map(cut, rows), jnp.asarray((indices >= 0) & (indices < count))


def _draw_noise(
    stage: Stage, defensive_weight: Array, centre: Array, normals: Array, from_prior: Array
) -> tuple[Array, Array]:
    """`z` from the mixture of the guide and the prior, and its log ratio of prior to mixture."""
    kept = stored if len(stage.state) > 1 else jnp.asarray
    centre = kept(centre)
    z = kept(jnp.where(from_prior, normals, centre + times(stage.inverse_root, normals)))
    white = jnp.where(from_prior, times(stage.root, normals - centre), normals)
    # Each term is relative to the guide's own path, so that large ones cancel before they round.
    guided = (dot(z - stage.noise, z + stage.noise) - dot(white, white)) / 2
    return z, -jnp.logaddexp(
        jnp.log1p(-defensive_weight) + guided, jnp.log(defensive_weight) + stage.log_noise_ratio
    )
