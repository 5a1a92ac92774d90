"""Seeking a guide, and what the search showed, as plain numbers for a plan."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmooth.binding.targets.problem import Conditional
from jaxsmooth.planning import collapse, need
from jaxsmooth.reading import costs, form
from jaxsmooth.running.batching.resources import Resources, memory_limit
from jaxsmooth.running.guiding.guide import Doubt, Guide
from jaxsmooth.running.guiding.search import compile_search, find_guide, search_bytes
from jaxsmooth.running.switching import search as switching
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend import versions
from jaxsmooth.toolbox.backend.keys import to_words

_TILTED_COMPILE_SECONDS, _FEWEST_BLIND = 20.0, 32
# A run takes twice the particles that give a variance of one, and rejections double its sweeps.
_BLIND_WASTE = 4
# With this many resamplings, lineages merge and the cost of whole filters grows like T squared.
_MANY_RESAMPLINGS = 24
# A block is this share of the wait between them, and must outweigh the blind draw that opens it.
_BLOCK_SHARE, _SHORTEST_BLOCK = 0.5, 8
# As many particles as are cheap make up for this.
_CHEAP_UNEVENNESS = 64
# A pass costs the cube of the entries of the state and its noise. With this many it takes seconds
# at each time step, and a search makes a hundred passes.
_LARGEST_MATRIX = 1500
# So many searches are remembered.
_REMEMBERED = 8


class Verdict(NamedTuple):
    """Of the worst series, which `where` names. `wait` is the usual steps between resamplings.

    `troubled` rows have a defence of their own. `needs_rare`: the data call for a rare outcome.
    """

    doubt: Doubt = Doubt.NONE
    where: str = ""
    unevenness: float = 0.0
    resamplings: float = 0.0
    wait: float = 1.0
    troubled: int = 0
    needs_rare: bool = False

    @property
    def block(self) -> float:
        """The steps that a block should have, or zero if whole filters are better."""
        block = _BLOCK_SHARE * self.wait
        merges = self.resamplings > _MANY_RESAMPLINGS and not self.troubled
        return block * (merges and block >= _SHORTEST_BLOCK)


#: Of a guide that is traced. Its kernel is `js.guided()`.
UNSEEN = Verdict(unevenness=1.0, wait=16.0)


class Mending(NamedTuple):
    """Leave to give troubled rows a defence of their own, for a caller who may have blocks."""

    has_blocks: bool

    def is_needed(self, verdict: Verdict) -> bool:
        dear = verdict.unevenness > _CHEAP_UNEVENNESS and not (self.has_blocks and verdict.block)
        return bool(verdict.doubt) or dear


def is_needless(target: Conditional) -> bool:
    """Whether a whole run of blind filters takes less time than tilted draws take to compile."""
    each = target.num_series * target.num_steps * costs.filter_seconds(target.one_series())
    each *= _BLIND_WASTE / need.WANTED_ERROR**2
    if each * _FEWEST_BLIND > _TILTED_COMPILE_SECONDS:
        return False
    sizes = collapse.effective_sizes(target)
    # As many particles as this give the log-likelihood of each series a variance of about one.
    particles = (collapse.PARTICLES / sizes - 1).sum(-1).max()
    return bool(each * particles < _TILTED_COMPILE_SECONDS) and not collapse.has_collapsed(sizes)


def is_affordable(target: Conditional, resources: Resources) -> bool:
    """Whether a search fits the memory, and its matrices are small enough to factorise."""
    state, _, noise = form.sizes(target.one_series())
    return state + noise <= _LARGEST_MATRIX and search_bytes(target) <= memory_limit(resources)


def compile_ahead(target: Conditional, resources: Resources, refit: bool) -> None:
    """For a `seek` with these arguments."""
    if is_affordable(target, resources):
        compile_search(target, often=not refit)


def seek(
    target: Conditional, resources: Resources, refit: bool = True, mending: Mending | None = None
) -> tuple[Guide | None, Verdict]:
    """The guide, doubted or not, unless its search is not affordable.

    A caller who moves the parameters wants no `refit`, and seeks again and again.
    """
    if not is_affordable(target, resources):
        return None, Verdict(Doubt.TOO_LARGE)

    def mends(guide: Guide) -> bool:
        return mending is not None and mending.is_needed(verdict_on(target, guide))

    guide = _remembered(
        target, (refit, mending), lambda: find_guide(target, refit, mends, often=not refit)
    )
    return guide, verdict_on(target, guide)


def tabulate(
    target: Conditional, resources: Resources, uses: switching.Uses
) -> tuple[Guide | None, Verdict]:
    """The guide of a switching state, if it has a sound one."""
    options = memory_limit(resources), uses
    guide = _remembered(target, options, lambda: switching.find_guide(target, *options))
    return guide, verdict_on(target, guide) if guide else Verdict(Doubt.NO_BETTER)


def verdict_on(target: Conditional, guide: Guide) -> Verdict:
    doubts, unevenness, resamplings = (
        np.nan_to_num(np.ravel(np.asarray(x)))
        for x in (guide.doubt, guide.unevenness, guide.resamplings)
    )
    worst = int(np.argmax(doubts != 0 if doubts.any() else unevenness))
    most = float(resamplings.max())
    where, wait = target.where(worst, "in series {}, "), target.num_steps / (most + 1)
    verdict = Verdict(Doubt(doubts[worst]), where, float(unevenness.max()), most, wait)
    if guide.wariness is None:
        return verdict
    return verdict._replace(troubled=int(np.count_nonzero(guide.wariness)))


def _remembered(target: Conditional, options: Any, find: Callable[[], Guide | None]) -> Any:
    """A guide is a function of its problem alone, so remembering it changes no answer."""
    leaves, structure = jax.tree.flatten(target.with_guide(None))
    digest = hashlib.sha256(str(trees.real_dtype()).encode())
    for leaf in leaves:
        is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        digest.update(f"{leaf.dtype}{leaf.shape}".encode())
        digest.update(np.asarray(to_words(leaf) if is_key else leaf).tobytes())
    if not (place := _place_of(structure, versions.default_device(), digest.digest(), options)):
        place.append(find())
    return place[0]


@functools.lru_cache(_REMEMBERED)
def _place_of(*problem: Any) -> list[Guide | None]:
    """It is keyed by no target, which would keep a discarded model alive."""
    return []
