"""A few uncoupled chains, which set the pace of a kernel and show how well it mixes."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.running.batching.threads import on_threads
from jaxsmooth.running.estimator.chains import chain_for
from jaxsmooth.running.estimator.framed_chain import Sweep
from jaxsmooth.running.kernels.kernel import Kernel
from jaxsmooth.running.statistics.averages import nothing
from jaxsmooth.running.whitening.frame import FramedProblem
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.compiling import compile_ahead
from jaxsmooth.toolbox.randomness import streams

#: A spell is so many sweeps of so many chains.
SWEEPS, CHAINS = 20, 4


class Walk(NamedTuple):
    """`[chain, sweep]`. A state is `alive` if it has posterior mass."""

    w: np.ndarray
    z: np.ndarray
    alive: np.ndarray
    sweeps: Sweep

    def memories(self) -> np.ndarray:
        """For each entry of `z`, how many sweeps are worth one independent draw (Geyer, 1992)."""
        gaps, length = self.z - self.z.mean((0, 1), dtype=np.float64), self.z.shape[1]
        power = np.abs(np.fft.rfft(gaps, 2 * length, 1)) ** 2
        covariances = np.fft.irfft(power.mean(0), axis=0)[:length]
        covariances = np.where(covariances[0] > 0, covariances, 1)
        pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
        return np.maximum(2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum(0) - 1, 1)


@dataclasses.dataclass
class Walker:
    """Each spell goes on from the last."""

    key: Array
    kernel: Kernel
    workers: int
    states: list[Any] | None = None
    spells: int = 0

    def compile_ahead(self, joint: FramedProblem) -> None:
        compile_ahead(_spell, *self._given(joint, 0, self._blank(joint), False, False))

    def walk(self, joint: FramedProblem, spells: int = 1) -> Walk:
        found = []
        for _ in range(spells):
            self.states, walk = self._spell(joint, self.states, goes_on=True)
            found.append(walk)
        return jax.tree.map(lambda *parts: np.concatenate(parts, 1), *found)

    def log_weights(self, joint: FramedProblem, spells: int) -> np.ndarray:
        """Of independent draws from the frame's laws."""
        joint = dataclasses.replace(joint, pace=joint.pace._replace(apart=np.False_))
        logs = [self._spell(joint, None, False)[1].sweeps.log_weight for _ in range(spells)]
        return np.nan_to_num(np.ravel(logs).astype(np.float64), nan=-np.inf, neginf=-np.inf)

    def _spell(self, joint: FramedProblem, states: Any, goes_on: bool) -> tuple[list[Any], Walk]:
        self.spells += 1
        before = states or [self._blank(joint)] * CHAINS

        def of_chain(index: int) -> Any:
            return _spell(*self._given(joint, index, before[index], bool(states), goes_on))

        ends, walks = zip(
            *on_threads(of_chain, range(CHAINS), self.workers, fetch=True), strict=True
        )
        return list(ends), jax.tree.map(lambda *rows: np.stack(rows), *walks)

    def _given(self, joint: FramedProblem, index: int, state: Any, *flags: bool) -> tuple[Any, ...]:
        labels = np.array([self.spells, index], np.int32)
        return self.kernel, self.key, labels, joint, state, np.array(flags)

    def _blank(self, joint: FramedProblem) -> Any:
        shapes = _blank.eval_shape(self.kernel, joint)
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)


@functools.partial(jax.jit, static_argnums=0)
def _blank(kernel: Kernel, joint: FramedProblem) -> Any:
    return trees.stack(chain_for(joint, kernel, nothing, 0).blank())


@functools.partial(jax.jit, static_argnums=0)
def _spell(
    kernel: Kernel, key: Array, labels: Array, joint: FramedProblem, state: Any, flags: Array
) -> tuple[Any, Walk]:
    """The flags say whether the state has started, and whether a sweep goes on from the last."""
    chain: Any = chain_for(joint, kernel, nothing, 0)

    def sweep(carry: Any, index: Array) -> Any:
        own = streams.branch(key, labels[0], labels[1], index)
        state, found = chain.sweep(own, carry[0], carry[1], jnp.ones(1, bool))
        walk = Walk(state.w[0], state.z[0], jnp.isfinite(state.log_density[0]), found)
        return (state, flags[1] & (found.fault.status == 0)), walk

    (state, _), walk = lax.scan(sweep, (state, flags[0]), jnp.arange(SWEEPS))
    return state, walk
