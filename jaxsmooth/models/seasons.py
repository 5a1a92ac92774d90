"""The seasonal part of a structural model's state."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.toolbox import arguments
from jaxsmooth.toolbox.trees import Tree

# Each harmonic adds two entries to the state, and the guide costs the cube of their number.
_USUAL_HARMONICS = 6


class Dummies(NamedTuple):
    """The last `period - 1` effects, newest first. A whole period's add up to the noise."""

    period: int

    @property
    def sizes(self) -> tuple[int, int]:
        """The normals for a start, and for a move."""
        return self.period - 1, 1

    def start(self, values: Array) -> Tree:
        return {"season": values}

    def move(self, x: Tree, sd: Any, z: Array) -> Tree:
        return {
            "season": jnp.concatenate([(sd * z[0] - x["season"].sum())[None], x["season"][:-1]])
        }

    def effect(self, x: Tree) -> Array:
        return x["season"][0]


class Waves(NamedTuple):
    """A pair that turns for each harmonic of each period. `season` has each period's effect."""

    periods: tuple[float, ...]
    harmonics: tuple[int, ...]

    @property
    def sizes(self) -> tuple[int, int]:
        return 2 * sum(self.harmonics), 2 * sum(self.harmonics)

    def start(self, values: Array) -> Tree:
        return self._state(values.reshape(2, -1))

    def move(self, x: Tree, sd: Any, z: Array) -> Tree:
        sd = jnp.ravel(jnp.asarray(sd))
        if len(sd) not in (1, len(self.periods)):
            raise ValueError(
                f"season_sd needs one value, or one for each of {self.periods}, but has {len(sd)}."
            )
        sd = jnp.repeat(jnp.broadcast_to(sd, (len(self.periods),)), np.array(self.harmonics))
        turns = [j / p for p, n in zip(*self, strict=True) for j in range(1, n + 1)]
        cosine, sine = (
            jnp.array(f(2 * np.pi * np.array(turns)).tolist()) for f in (np.cos, np.sin)
        )
        first, second = x["waves"]
        turned = jnp.stack([cosine * first + sine * second, cosine * second - sine * first])
        return self._state(turned + sd[None] * z.reshape(2, -1))

    def effect(self, x: Tree) -> Array:
        return x["season"].sum()

    def _state(self, waves: Array) -> Tree:
        parts = jnp.split(waves[0], np.cumsum(self.harmonics)[:-1])
        return {"season": jnp.stack([part.sum() for part in parts]), "waves": waves}


def seasonal(seasons: Any, harmonics: Any) -> Dummies | Waves | None:
    """From the arguments of `structural`."""
    if seasons is None:
        if harmonics is not None:
            raise ValueError("harmonics needs seasons, the periods that they divide.")
        return None
    periods = list(seasons) if isinstance(seasons, Sequence | np.ndarray) else [seasons]
    if not periods or min(periods := [arguments.between("seasons", p) for p in periods]) < 2:
        raise ValueError(f"seasons must be periods of at least 2 steps, but is {seasons!r}.")
    if harmonics is None and not np.ndim(seasons) and periods[0].is_integer():
        return Dummies(int(periods[0]))
    if harmonics is None:
        harmonics = [min(int(period / 2), _USUAL_HARMONICS) for period in periods]
    counts = list(harmonics) if np.ndim(harmonics) else [harmonics] * len(periods)
    counts = [arguments.count("harmonics", count, 1) for count in counts]
    if len(counts) != len(periods) or any(2 * n > p for n, p in zip(counts, periods, strict=True)):
        raise ValueError(
            f"harmonics needs a number for each of {periods}, of at most half the period, but is "
            f"{harmonics!r}."
        )
    return Waves(tuple(periods), tuple(counts))
