"""Hamiltonian steps on the path, whose cost is linear in the size of the state."""

import dataclasses
import functools
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.data.layout import Timing
from jaxsmooth.mcmc import adaptation, leapfrog, path_density
from jaxsmooth.mcmc.adaptation import Metric
from jaxsmooth.mcmc.kernels.kernel import Info, Kernel, KernelTraits, batched_info
from jaxsmooth.mcmc.leapfrog import Point
from jaxsmooth.mcmc.path_density import PathDensity
from jaxsmooth.model.bind import bind
from jaxsmooth.model.model import Model
from jaxsmooth.model.problem import Conditional, Problem, SomeTarget
from jaxsmooth.model.status import Status, fault_if
from jaxsmooth.smc.draws import lone_draw
from jaxsmooth.toolbox import arguments, streams, trees
from jaxsmooth.toolbox.backend.keys import for_either_branch
from jaxsmooth.toolbox.backend.platforms import flat_normals
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.streams import Use
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import form


class HamiltonianState(NamedTuple):
    """A path, the vector that stands for it, and the settings of its steps."""

    path: Tree
    position: Array
    scales: Array
    step_size: Array
    num_leapfrogs: Array


@dataclasses.dataclass(frozen=True)
class PathHamiltonian(Kernel):
    """See `hamiltonian`. Its `Metric` takes the place of a guide."""

    moves: str | None = None
    num_particles: ClassVar[int] = 1  # type: ignore[misc]
    keeps_its_tuning: ClassVar[bool] = True

    def __repr__(self) -> str:
        return f"hamiltonian({f'moves={self.moves!r}' if self.moves else ''})"

    @property
    def offers(self) -> KernelTraits:
        return KernelTraits(uses_transition_density=self.moves != "noise", follows_gradients=True)

    def is_over_states(self, problem: Problem) -> bool:
        return self.moves == "states" if self.moves else problem.model.log_transition is not None

    def check(self, problem: Problem) -> None:
        if reason := path_density.obstacle(problem, self.is_over_states(problem)):
            raise ValueError(f"{self} cannot move this model: {reason}. Leave kernel out.")

    def prepare(self, problem: SomeTarget) -> SomeTarget:
        if isinstance(problem.guide, Metric):
            return problem
        return problem.with_guide(_tuned(self, problem.typical().with_guide(None)))

    def density(self, problem: Problem) -> PathDensity:
        return PathDensity.of(problem, self.is_over_states(problem))

    def blank(self, problem: Problem) -> HamiltonianState:
        vector, number = jnp.zeros(self.density(problem).size), jnp.zeros(())
        return HamiltonianState(trees.zeros(problem.path_shape()), vector, vector, number, number)

    def sweep(
        self,
        key: Array,
        problem: Problem,
        states: HamiltonianState,
        started: Any,
        wanted: Any = True,
    ) -> tuple[HamiltonianState, Info]:
        density, shared = self.density(problem), for_either_branch(key)

        def moved() -> tuple[Point, Array, Metric]:
            metric = Metric(*trees.row(states[2:], 0))
            return *_moved(shared(), density, metric, states.position), metric

        def fresh() -> tuple[Point, Array, Metric]:
            point = adaptation.settled(shared(), density, problem.guide)
            return trees.stack(point), jnp.ones(1, bool), problem.guide

        if isinstance(started, bool):
            points, accepted, metric = moved() if started else fresh()
        else:
            points, accepted, metric = lax.cond(started, moved, fresh)
        paths = form.as_state(problem, points.extras)
        is_dead = (points.log_density == -jnp.inf).any(0)
        fault = fault_if(is_dead.any(), Status.IMPOSSIBLE_OBSERVATION, is_dead.argmax())
        new = HamiltonianState(paths, points.position, *trees.stack(*[metric] * len(accepted)))
        return new, batched_info(jax.vmap(lone_draw)(paths), accepted, fault)

    def log_density(
        self,
        state: HamiltonianState,
        model: Model,
        params: Tree,
        ys: Tree,
        *,
        inputs: Tree = None,
        times: Any = None,
        at: Any = None,
        start_time: Any = None,
        freq: Any = None,
    ) -> Array:
        """Of the state and the data, up to a constant.

        By Fisher's identity, its gradient in `params` is the score, on average over the states.
        """
        problem = bind(model, params, ys, inputs, Timing(times, at, start_time, freq))
        return self.density(problem).terms(state.position)[0].sum()


@functools.partial(Jitted, static_argnums=0)
def _tuned(kernel: PathHamiltonian, target: Conditional) -> Metric:
    return target.each_series(lambda problem: adaptation.tuned(kernel.density(problem)))


def _moved(
    key: Array, density: PathDensity, metric: Metric, positions: Array
) -> tuple[Point, Array]:
    """One or two chains after a sweep, and whether each accepted its trajectory."""
    is_second = jnp.arange(len(positions)) == 1

    def move(turn: Array, before: tuple[Point, Array]) -> tuple[Point, Array]:
        points, single = before[0], turn == 1
        momentum = flat_normals(streams.within_sweep(key, Use.MOVE, turn), (density.size,))
        uniforms = jax.random.uniform(streams.within_sweep(key, Use.ACCEPT, turn), (4,))
        steps = metric.step_size * leapfrog.cut(uniforms[1]) * metric.scales
        count = jnp.where(single, 1, leapfrog.jittered(uniforms[2], metric.num_leapfrogs))
        other, merges = leapfrog.reflected(
            points.position, points.force, steps, momentum, uniforms[3]
        )
        momenta = jnp.where((is_second & single)[:, None], other[None], momentum[None])
        ends, gains = lax.map(
            lambda own: leapfrog.trajectory(density.point_at, *own, steps, count),  # type: ignore[call-arg]
            (points, momenta),
        )
        # Two proposals that merge differ only by round-off, so the second is made the first.
        ends = trees.select(single & merges, trees.row(ends, slice(1)), ends)
        accepted = jnp.log(uniforms[0]) < gains
        return trees.select(accepted, ends, points), jnp.where(single, before[1], accepted)

    first = lax.map(density.point_at, positions), is_second
    return lax.fori_loop(jnp.int32(0), jnp.int32(2), move, first)


def hamiltonian(moves: Literal["states", "noise"] | None = None) -> PathHamiltonian:
    """Coupled Hamiltonian steps on the whole path (Heng and Jacob, 2019), for a large smooth state.

    A step costs about as much as the model's own functions do, where a guide costs the cube of the
    state's size. It tunes its own scales, step size and number of steps. The samplers must be
    differentiable functions of normal draws. Chains that start in different modes do not meet, and
    the run is then refused.

    `init` tunes the steps, and the state keeps them as `step_size`, `scales` and `num_leapfrogs`.
    `params` may change between steps. `log_density(state, model, params, ys)` gives what to
    differentiate for a score.

    Args:
        moves: `"states"` needs `log_transition`, and is parallel in time. `"noise"` moves the
            samplers' draws, which suits a transition with no density, or with little noise beside
            that of the data. By default it is the first if the model has that density.

    Example:
        >>> js.hamiltonian()
        hamiltonian()
    """
    arguments.one_of("moves", moves, (None, "states", "noise"))
    return PathHamiltonian(moves)
