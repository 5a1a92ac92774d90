"""A sampler as a function of one whole number that settles all its choices, and of its normals.

A choice is a draw of one of a few options, or a comparison with a uniform that has no other use.
Each takes the next digit of that number, in the base of its count of options. So a branch that is
not taken uses no digit, and every branch through the sampler has one number.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend import jaxprs
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import draws, form
from jaxsmooth.tracing.flow import Flow, Visit
from jaxsmooth.tracing.laws.counts import Bernoulli
from jaxsmooth.tracing.laws.reals import Normal, Uniform, WholeUniform
from jaxsmooth.tracing.rewriting import Handled, Interpreter, Site

#: A step with more branches than this is not tabulated.
MOST_BRANCHES = 64
# Whether each comparison holds where its first operand is the lower.
_COMPARISONS = {"lt": True, "le": True, "gt": False, "ge": False}


class Branch(NamedTuple):
    """The new state, the log chance of the choices, and the product of their counts of options.

    If no number below `n` gives `num_branches` above `n`, those numbers are all the branches there
    are.
    """

    x: Array
    log_chance: Array
    num_branches: Array


class _Digits(NamedTuple):
    left: Array
    log_chance: Array
    num_branches: Array

    def next(self, count: Any) -> tuple[Array, "_Digits"]:
        left, option = jnp.divmod(self.left, jnp.asarray(count, jnp.int32))
        return option, self._replace(left=left, num_branches=self.num_branches * count)

    def weighed(self, log_chance: Array) -> "_Digits":
        return self._replace(log_chance=self.log_chance + log_chance)


def are_read(problem: Problem) -> bool:
    """Whether a move makes a few choices, and all other draws are functions of a normal."""
    if not all(law.chooses or isinstance(law, Normal) for law in form.laws(problem)):
        return False
    return 1 < 2 ** _count(form.flows(problem)[1]) <= MOST_BRANCHES


def are_all(problem: Problem) -> bool:
    """Whether the samplers draw nothing else."""
    return all(_count(flow) == draws.count(flow) for flow in form.flows(problem))


@Jitted
def start(problem: Problem, number: Array, z: Array, strict: Any = True) -> Branch:
    """Unless it is `strict`, digits that are left over do no harm."""
    return _branch(form.starting(problem), number, z, strict)


@Jitted
def move(
    problem: Problem, x: Array, number: Array, z: Array, step: Step, strict: Any = True
) -> Branch:
    """A move with these choices. `z` has an entry for each draw, which a choice ignores."""
    return _branch(form.moving(problem, form.as_state(problem, x), step), number, z, strict)


def _branch(program: form.Program, number: Array, z: Array, strict: Any) -> Branch:
    digits = _Digits(number.astype(jnp.int32), jnp.zeros(()), jnp.ones(()))
    outputs, digits, _ = _Chooser(_choose, _compared(program.flow))(*program, z, digits)
    log_chance = jnp.where(strict & (digits.left > 0), -jnp.inf, digits.log_chance)
    return Branch(form.as_vector(outputs), log_chance, digits.num_branches)


def _choose(site: Site, digits: _Digits, z: Array) -> tuple[Array, _Digits, None]:
    law, values = site.law, []
    if not law.chooses:
        return law.output(z, *site.arguments), digits, None
    for index in range(site.size):
        arguments = trees.row(site.arguments, index)
        if isinstance(law, WholeUniform):
            count = jnp.maximum(arguments[1] - arguments[0], 1)
            option, digits = digits.next(count)
            value, log_chance = arguments[0] + option, -jnp.log(count)
        else:
            is_coin = isinstance(law, Bernoulli)
            option, digits = digits.next(2 if is_coin else len(arguments[0]))
            arguments = (jnp.clip(arguments[0], 0, 1),) if is_coin else arguments
            value = option.astype(z.dtype)
            log_chance = law.log_mass(value, *arguments)
        digits = digits.weighed(log_chance)
        values.append(value)
    return jnp.stack(values), digits, None


@dataclasses.dataclass
class _Range:
    """Where a uniform lies, as far as the comparisons so far have told."""

    lower: Array
    upper: Array


@dataclasses.dataclass(frozen=True)
class _Chooser(Interpreter):
    compared: frozenset[Any]

    def enters(self, visit: Visit, inputs: list[Any]) -> bool:
        return any(isinstance(value, _Range) for value in inputs)

    def inside(self, visit: Visit, inputs: list[Any], rows: Tree, carry: Tree) -> Handled:
        if self.enters(visit, inputs):
            return _compare(visit, inputs, carry)
        if self.compared.intersection(visit.equation.outvars):
            bounds = draws.kind_of(visit).arguments(*inputs[1:])  # type: ignore[union-attr]
            return Handled([_Range(*(jnp.reshape(x, ()).astype(float) for x in bounds))], carry, [])
        return super().inside(visit, inputs, rows, carry)


def _compare(visit: Visit, inputs: list[Any], digits: _Digits) -> Handled:
    """The options are the gaps between the thresholds."""
    is_first = isinstance(inputs[0], _Range)
    known, thresholds = inputs if is_first else inputs[::-1]
    inner = jnp.sort(jnp.clip(jnp.ravel(thresholds).astype(float), known.lower, known.upper))
    edges = jnp.concatenate([known.lower[None], inner, known.upper[None]])
    option, digits = digits.next(len(edges) - 1)
    lower, upper, width = edges[option], edges[option + 1], known.upper - known.lower
    known.lower, known.upper = lower, upper
    holds = (thresholds >= upper) == (_COMPARISONS[visit.equation.primitive.name] == is_first)
    digits = digits.weighed(jnp.log((upper - lower) / jnp.where(width > 0, width, 1)))
    return Handled([jnp.broadcast_to(holds, visit.equation.outvars[0].aval.shape)], digits, [])


def _compared(sampler: Flow) -> frozenset[Any]:
    """The variables that hold a scalar uniform which is only compared, and with no other."""
    uniforms = {
        visit.equation.outvars[0]
        for visit in sampler.visits
        if (kind := draws.kind_of(visit)) and type(kind.law) is Uniform and not kind.factor
        if not visit.equation.outvars[0].aval.shape
    }

    def among(variables: Any) -> list[Any]:
        return [v for v in variables if any(v is uniform for uniform in uniforms)]

    others = set(among(jaxprs.opened(sampler.jaxpr).outvars))
    for visit in sampler.visits:
        used = among(visit.equation.invars)
        if len(used) > 1 or visit.equation.primitive.name not in _COMPARISONS:
            others.update(used)
    inner = (_compared(flow) for visit in sampler.visits for flow in visit.inner)
    return frozenset(uniforms - others).union(*inner)


def _count(sampler: Flow) -> int:
    """How many of its draws are choices."""
    compared = _compared(sampler)

    def of_visit(visit: Visit) -> int:
        if kind := draws.kind_of(visit):
            return draws.count_in(visit) * (
                kind.law.chooses or visit.equation.outvars[0] in compared
            )
        return sum(map(_count, visit.inner)) * visit.equation.params.get("length", 1)

    return sum(map(of_visit, sampler.visits))
