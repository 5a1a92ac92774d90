"""The pilot of Hamiltonian steps: the preconditioner, the map of the noise, and the step size."""

import dataclasses
import math

import jax
import numpy as np

from jaxsmooth.bayes import adaptation, diagnostics
from jaxsmooth.bayes.many.approximation import Approximation, approximate, compile_fits
from jaxsmooth.bayes.many.derivatives import Derivatives
from jaxsmooth.bayes.many.other_modes import best_mode
from jaxsmooth.bayes.many.preconditioner import PreconditionedProblem, StepSettings
from jaxsmooth.bayes.many.searching import Search
from jaxsmooth.bayes.many.walks import Walk, Walker
from jaxsmooth.bayes.piloted import Piloted
from jaxsmooth.guides.guide import Diagnostic, Guide, bootstrap_guides
from jaxsmooth.guides.search import each_is_faithful
from jaxsmooth.mcmc.kernels.many_parameters import Hamiltonian
from jaxsmooth.runtime import resources
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.tolerances import NEAR
from jaxsmooth.tracing import form

# The share of the trajectories that should be rejected, and the longest step.
_REJECTED, _LONGEST_STEP = 0.15, 0.5
# A trajectory lasts a quarter of a period, within this many steps.
_QUARTER_PERIOD, _MOST_LEAPFROGS = math.pi / 2, 256
# The chains that set the steps, and those that judge them.
_CHAINS = 8, 12
# The paths from which each series' mode is sought, as multiples of the prior's noise.
_PATH_STARTS = (1, -1, 2, -2, 1, -1)
_OTHER_MODES = Diagnostic.SEVERAL_MODES, Diagnostic.OUTDONE
# In one window a step grows by at most the first factor. Within the second it has settled.
_MOST_STEP_GROWTH, _SETTLED_STEP = 1.5, 1.25
# A share of rejections that stands in for none at all.
_FEWEST_REJECTED = 1e-3
# In one window an axis is stretched or shrunk by at most this factor.
_MOST_STRETCH = 4


def pilot(search: Search, needed: bool) -> Piloted | None:
    """`None` if gradients do not serve; or unless `needed`, if paths have several modes."""
    target, walker = search.given.given_parameters, Walker(search.call.bound, Hamiltonian())
    if _map_bytes(search.joint) > resources.memory_limit(search.call.asked.resources):
        return None
    bootstrap, guess = trees.on_host(bootstrap_guides(target)), search.first_guess()
    with search.call.asked.reporter.counter("rounds", None) as bar:
        measure = Derivatives(search.joint, bar.update)
        noise = measure.compile_ahead(guess, bootstrap)
        preconditioner = compile_fits(search.joint, guess)
        blank = search.preconditioned(preconditioner, noise)
        walker.replicator.replace(problem=blank).compile_ahead(walker.kernel)
        if not np.all(np.asarray(each_is_faithful(target))):
            return None
        if (found := approximate(search.joint, measure, guess, bootstrap)) is None:
            return None
        found, doubts = best_mode(search.joint, search.space, found, measure, bootstrap)
        if not _has_one_mode(measure, found, bootstrap):
            guide, diagnosis = search.seek(found.guess.z)
            if diagnosis.diagnostic in _OTHER_MODES:
                if not needed:
                    return None
                doubts.append(diagnostics.of_multimodal_paths(diagnosis))
            found = (guide and approximate(search.joint, measure, found.guess, guide)) or found
        there = measure.at(found.guess, _on_log_scales(found.expansion.guide)) or found.expansion
    search.call.asked.reporter.say(f"  tuning {walker.kernel}")
    joint, walk = _with_tuned_steps(
        walker, search.preconditioned(found.preconditioner, there.noise_map)
    )
    scale = float(np.sum(there.guide.log_scale, dtype=np.float64))
    piloted = search.concluded(walker, joint, walk, scale)
    return piloted._replace(doubts=(*doubts, *piloted.doubts))


def _map_bytes(joint: PreconditionedProblem) -> int:
    state, _, draws = form.sizes(joint.one_series())
    entries = joint.num_steps * joint.layout.places.size * (state + draws) ** 2
    return 8 * entries * trees.real_dtype().itemsize


def _has_one_mode(measure: Derivatives, found: Approximation, bootstrap: Guide) -> bool:
    """Whether scattered paths all lead to one mode, which spares compiling a whole search."""
    rng, stages = np.random.default_rng(0), []
    for scale in (0, *_PATH_STARTS):
        if scale >= 0:
            white = [rng.normal(size=stage.noise.shape) for stage in bootstrap[:2]]
        first, rest = (s.having(noise=scale * e) for s, e in zip(bootstrap[:2], white, strict=True))
        if there := measure.at(found.guess, bootstrap._replace(first=first, rest=rest)):
            stages.append(there.guide.rest)
    if len(stages) < 2 or not (centre := measure.at(found.guess, found.expansion.guide)):
        return False
    own = centre.guide.rest
    gaps = [(own.root @ (x.noise + x.shift - own.noise - own.shift)[..., None]) for x in stages]
    moved = [own.root @ own.gain @ (x.previous - own.previous)[..., None] for x in stages]
    return bool(np.abs(np.subtract(gaps, moved)).max() < 2 * NEAR)  # Each may be that near to it.


def _on_log_scales(guide: Guide) -> Guide:
    """An entry of the state that is always positive is taken to be nearer normal in logs."""
    rest = guide.rest
    positive = rest.uses_logs & (rest.previous > 0).all(-2, keepdims=True)
    return guide._replace(rest=rest.having(on_log_scale=positive))


def _with_tuned_steps(
    walker: Walker, joint: PreconditionedProblem
) -> tuple[PreconditionedProblem, Walk]:
    size = joint.preconditioner.centre.size + joint.noise.rest.noise.size
    # On a standard normal the step falls with this power of its size (Beskos et al., 2013).
    joint = walker.adapted(_at(joint, size**-0.25), _updated, _CHAINS[0])
    if diagnostics.diverges(walk := walker.judged(joint, _CHAINS[1])):
        joint = _at(joint, joint.step_settings.step / 2)
        walk = walker.judged(joint, _CHAINS[1])
    return joint, walk


def _at(joint: PreconditionedProblem, step: float) -> PreconditionedProblem:
    step = min(step, _LONGEST_STEP)
    numbers = np.array([step, min(_QUARTER_PERIOD / step, _MOST_LEAPFROGS)], trees.real_dtype())
    return dataclasses.replace(joint, step_settings=StepSettings(*numbers, np.True_))  # type: ignore[call-arg]


def _updated(joint: PreconditionedProblem, walk: Walk) -> tuple[PreconditionedProblem, bool]:
    """First the step, and once that holds, the spread and centre of the shared parameters."""
    step, rejected = joint.step_settings.step, 1 - walk.notes.acceptance.mean()
    # Rejections grow with the square of the step, until it is unstable.
    growth = np.sqrt(_REJECTED / (rejected + _FEWEST_REJECTED))
    joint = _at(joint, step * min(growth, _MOST_STEP_GROWTH))
    if abs(math.log(joint.step_settings.step / step)) > math.log(_SETTLED_STEP):
        return joint, False
    stretch = _stretch(walk)
    root = jax.device_get(joint.preconditioner.root) @ stretch.astype(trees.real_dtype())
    is_standard = bool((stretch == np.eye(len(stretch))).all())
    law = adaptation.law_of(np.linalg.solve(stretch, walk.moments()[0]), np.eye(len(root)))
    joint = joint.with_preconditioner(joint.preconditioner._replace(root=root))
    return dataclasses.replace(joint, law=law), is_standard


def _stretch(walk: Walk) -> np.ndarray:
    """What makes `w` standard, along the axes where it is not by more than chance would give."""
    variances, axes = np.linalg.eigh(walk.moments()[1])
    chance = (1 + 2 * np.sqrt((len(variances) + 1) / walk.notes.alive.size)) ** 2
    scales = np.where(np.abs(np.log(variances + 1e-9)) > np.log(chance), np.sqrt(variances), 1)
    return (
        np.eye(len(scales))
        + axes * (np.clip(scales, 1 / _MOST_STRETCH, _MOST_STRETCH) - 1) @ axes.T
    )
