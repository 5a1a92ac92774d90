"""`held_out`."""

from typing import Any

from jax import Array

from jaxsmooth.data.layout import Timing
from jaxsmooth.data.panels import Panel
from jaxsmooth.mle.held_out import per_row
from jaxsmooth.model.bind import bind_target
from jaxsmooth.model.model import Model
from jaxsmooth.model.panel import PanelProblem
from jaxsmooth.runtime.resources import Resources
from jaxsmooth.toolbox import arguments, limits, streams, trees
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import impossible


@apart_from_meshes
def held_out(
    key: Array,
    model: Model,
    params: Tree,
    ys: Panel,
    *,
    inputs: Tree = None,
    times: Any = None,
    start_time: Any = None,
    freq: Any = None,
    num_particles: int = 1024,
) -> float:
    """A panel's log-likelihood for each observed row, quickly, as `js.fit(validation=)` has it.

    Each series gets one bootstrap filter, and a guided one too if its state is small and smooth.
    The log of their mean errs low, by more where the model is sharp, so it never flatters. It is
    `-inf` if all the filters of a series fail. For an error bar, use `js.filter`.
    """
    size = arguments.count("num_particles", num_particles, 2, limits.PARTICLES)
    panel = bind_target(model, params, ys, inputs, Timing(times, None, start_time, freq))
    if not isinstance(panel, PanelProblem) or trees.is_traced((key, panel)):
        raise TypeError("held_out takes a js.panel, from Python. Else use js.log_likelihood.")
    impossible.refuse(panel)
    return per_row(streams.from_user(key), panel, size, Resources())
