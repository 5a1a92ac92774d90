"""A kernel, a target and a statistic, joined into the chain that the estimator drives."""

import functools

from jaxsmooth.binding.targets.joint import JointProblem
from jaxsmooth.binding.targets.panel import PanelProblem
from jaxsmooth.binding.targets.problem import Target
from jaxsmooth.running.estimator.blockwise_chain import BlockwiseChain
from jaxsmooth.running.estimator.hamiltonian_chain import HamiltonianChain
from jaxsmooth.running.estimator.joint_chain import JointChain
from jaxsmooth.running.estimator.panel_chain import PanelChain
from jaxsmooth.running.estimator.path_chains import IndependenceChain, PathChain
from jaxsmooth.running.estimator.unbiased import Chain
from jaxsmooth.running.kernels.framed import Blockwise
from jaxsmooth.running.kernels.independence import IndependenceKernel
from jaxsmooth.running.kernels.kernel import Kernel
from jaxsmooth.running.statistics.averages import Statistic, value_shape
from jaxsmooth.running.whitening.frame import FramedProblem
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


@chain_for.register
def _(target: JointProblem, kernel: IndependenceKernel, statistic: Statistic, atoms: int) -> Chain:
    return JointChain(kernel, statistic, target, trees.size(value_shape(statistic, target)), atoms)


@chain_for.register
def _(target: FramedProblem, kernel: Kernel, statistic: Statistic, atoms: int) -> Chain:
    chain = BlockwiseChain if isinstance(kernel, Blockwise) else HamiltonianChain
    return chain(kernel, statistic, target, trees.size(value_shape(statistic, target)))
