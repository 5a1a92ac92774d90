"""A kernel, a target and a statistic, joined into the chain that the estimator drives."""

import functools

from jaxsmooth.mcmc.kernels.independence import IndependenceKernel
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.panel_chain import PanelChain
from jaxsmooth.mcmc.path_chains import IndependenceChain, PathChain
from jaxsmooth.mcmc.statistics.averages import Statistic, value_shape
from jaxsmooth.mcmc.unbiased import Chain
from jaxsmooth.model.panel import PanelProblem
from jaxsmooth.model.problem import Target
from jaxsmooth.toolbox import trees


@functools.singledispatch
def chain_for(target: Target, kernel: Kernel, statistic: Statistic, num_atoms: int) -> Chain:
    """Each kind of target has its own; this is that of one series."""
    size = trees.size(value_shape(statistic, target))
    if not isinstance(kernel, IndependenceKernel):
        return PathChain(kernel, statistic, target.one_series(), size)
    # Only a guide keeps enough lineages apart to give each atom a path of its own.
    count = num_atoms if kernel.uses_guide else min(num_atoms, 1)
    return IndependenceChain(kernel, statistic, target, size, count)


@chain_for.register
def _(target: PanelProblem, kernel: Kernel, statistic: Statistic, num_atoms: int) -> Chain:
    return PanelChain(chain_for(target.one_series(), kernel, statistic, num_atoms), target)
