"""`build_guide` and `update_guide`."""

from typing import Any

import jax

from jaxsmooth.calls.preparation import examine
from jaxsmooth.data.layout import Timing
from jaxsmooth.guides import search
from jaxsmooth.guides.held import Guide, attach, followed, hold
from jaxsmooth.mcmc.kernels.guided import guided
from jaxsmooth.mcmc.statistics.averages import nothing
from jaxsmooth.model.bind import bind_target
from jaxsmooth.model.model import Model
from jaxsmooth.model.problem import Conditional
from jaxsmooth.toolbox import arguments, trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.backend.keys import any_key
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import form
from jaxsmooth.tuning.options import Options
from jaxsmooth.tuning.plan import SMOOTHING


@apart_from_meshes
def build_guide(
    model: Model,
    params: Tree,
    ys: Tree,
    *,
    inputs: Tree = None,
    times: Any = None,
    at: Any = None,
    start_time: Any = None,
    freq: Any = None,
    check: bool = True,
) -> Guide:
    """The guide that a call would find for itself, as a value to pass as `guide=`.

    It is a Laplace approximation of the smoothing law, from which a twisted particle filter
    proposes (Vihola, Helske and Franks, 2020). The weights correct for it. A call that is given one
    for other parameters, or other data of the same shape, first moves it to its own. This works
    under `jit` and `vmap`, and depends on no key.

    Args:
        model: a `js.Model`.
        params: any pytree, or a `js.Fit`.
        ys: the observations, or a `js.panel`.
        inputs: as in `js.smooth`, and so are `times`, `at`, `start_time` and `freq`.
        check: whether to start from many paths and run pilot filters. If not, it seeks one mode,
            from the path with no noise, which is far quicker. Another mode then goes unnoticed, and
            the error bars of a run may be too small.

    Example:
        >>> model, params, ys = js.models.ar1(), {"a": 0.9, "q": 1.0, "r": 1.0}, [0.3, 1.2, 0.7]
        >>> js.build_guide(model, params, ys, check=False)
        Guide(mode with shape (4,))
    """
    arguments.one_of("check", check, (True, False))
    target = _constant(bind_target(model, params, ys, inputs, Timing(times, at, start_time, freq)))
    if reason := form.obstacle(target.one_series()):
        raise ValueError(f"This model has no guide: {reason}. Use js.cpf or js.pimh.")
    return hold(_checked(target) if check else _unchecked(target))


@apart_from_meshes
def update_guide(
    guide: Guide,
    model: Model,
    params: Tree,
    ys: Tree,
    *,
    inputs: Tree = None,
    times: Any = None,
    at: Any = None,
    start_time: Any = None,
    freq: Any = None,
) -> Guide:
    """Move a guide to other parameters or data, by Gauss-Newton steps from its mode.

    The result has the guide's shapes, so `lax.scan` can carry it. No diagnostic is run again, and
    the status stays. Where the steps find no mode, the guide stays as it was.

    Example:
        >>> model, params, ys = js.models.ar1(), {"a": 0.9, "q": 1.0, "r": 1.0}, [0.3, 1.2, 0.7]
        >>> guide = js.build_guide(model, params, ys, check=False)
        >>> js.update_guide(guide, model, params | {"a": 0.5}, ys)
        Guide(mode with shape (4,))
    """
    target = bind_target(model, params, ys, inputs, Timing(times, at, start_time, freq))
    target = attach(*_constant((target, guide)))
    return hold(target.with_guide(followed(target)))


def _constant(tree: Tree) -> Tree:
    """A guide only proposes, so nothing that is estimated has a derivative through it."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if trees.is_traced(x) else x, tree)


def _unchecked(target: Conditional) -> Conditional:
    return target.with_guide(loops.apart(lambda: search.find_mode_once(target)))


def _checked(target: Conditional) -> Conditional:
    call = examine(any_key(), target, nothing, Options(progress=False), SMOOTHING, pads=False)
    call = call.asking(kernel=guided()).sought(target)
    if call.bound.problem.guide is None:
        raise ValueError(f"This model has no guide: {call.plan.no_guide}. Use js.cpf or js.pimh.")
    return call.bound.problem.typical()
