"""A kernel, a target and a statistic, joined into the chain that the estimator drives."""

from typing import Any

from jaxsmooth.binding.targets.joint import JointProblem
from jaxsmooth.binding.targets.panel import PanelProblem
from jaxsmooth.running.estimator.joint_chain import JointChain
from jaxsmooth.running.estimator.panel_chain import PanelChain
from jaxsmooth.running.estimator.path_chains import IndependenceChain, PathChain
from jaxsmooth.running.kernels.independence import IndependenceKernel
from jaxsmooth.running.kernels.kernel import Kernel
from jaxsmooth.running.statistics import averages
from jaxsmooth.running.statistics.averages import Statistic
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree


def chain_for(kernel: Kernel, statistic: Statistic, target: Any, num_atoms: int) -> Any:
    """The chain for this kind of kernel and target. It follows the estimator's `Chain`."""
    if isinstance(target, JointProblem):
        assert isinstance(kernel, IndependenceKernel)
        return JointChain(
            kernel, statistic, target, trees.size(value_shape(statistic, target)), num_atoms
        )
    series = target.one_series()
    size = trees.size(averages.value_shape(statistic, series))
    if isinstance(kernel, IndependenceKernel):
        # Only a guide keeps enough lineages apart to give each atom a path of its own.
        count = num_atoms if kernel.uses_guide else min(num_atoms, 1)
        chain: Any = IndependenceChain(kernel, statistic, series, size, count)
    else:
        chain = PathChain(kernel, statistic, series, size)
    return (
        PanelChain(chain, target, _is_total(statistic))
        if isinstance(target, PanelProblem)
        else chain
    )


def value_shape(statistic: Statistic, target: Any) -> Tree:
    """The shapes of what the chain averages."""
    if isinstance(target, JointProblem):
        shape = value_shape(statistic, target.given_parameters)
        return target.point_shape() | {"path": shape} if averages.holds_states(statistic) else shape
    shape = averages.value_shape(statistic, target.one_series())
    if isinstance(target, PanelProblem) and not _is_total(statistic):
        return trees.stacked_shape(shape, target.num_series)
    return shape


def _is_total(statistic: Statistic) -> bool:
    return getattr(statistic, "adds_over_series", False)
