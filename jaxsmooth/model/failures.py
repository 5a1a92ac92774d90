"""Faults as errors that name the cause and the remedy."""

from typing import Any

import jax
import numpy as np

from jaxsmooth.data import precision
from jaxsmooth.data.ticks import Tick
from jaxsmooth.model.problem import Conditional, Problem, Step, Target
from jaxsmooth.model.status import Fault, Status
from jaxsmooth.toolbox import trees


class SmoothingError(RuntimeError):
    """A run failed, and gave no estimate.

    Attributes:
        status: the `Status` that says why.
        partial: the work that was finished, if any. Pass it as `resume=` to go on.
        ess: if the chains did not meet, a filter's effective sample size at times `0..T`, which
            `js.plot.weights` draws.
    """

    ess: Any = None
    #: The problem on which a fit failed, at the parameters that it had reached.
    target: Conditional | None = None

    def __init__(self, message: str, status: Status = Status.UNFINISHED, partial: Any = None):
        super().__init__(message)
        self.status, self.partial = status, partial

    def add(self, sentence: str) -> None:
        """Say more of the cause."""
        first, *rest = str(self).split("\n")
        self.args = ("\n".join([f"{first} {sentence}", *rest]),)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run. Pass `partial` as `resume=` to go on."""

    def __init__(self, partial: Any):
        super().__init__(
            "The finished work is in this exception's .partial (at a prompt: "
            "sys.last_value.partial). Pass it as resume= to go on."
        )
        self.partial = partial


_CHECK = "js.check_model tests each function."
_BAD_DENSITY = (
    "model.{} returned NaN or +inf at {{when}}. It must be finite or -inf for every state that can "
    "be drawn; look for a scale or rate that is zero or negative. "
)
_MESSAGES = {
    Status.UNFINISHED: "The run was stopped early. Pass this result as resume= to go on.",
    Status.NOT_MET: (
        "The chains did not meet within max_iterations. Raise it, or use more particles. js.tune, "
        "called from Python, tries more kernels than a call under jit can."
    ),
    Status.IMPOSSIBLE_OBSERVATION: (
        "Every particle finds the observation at {when} impossible: log_observation is -inf for "
        "all. Check that row and the parameters, mark it as NaN, or use more particles."
    ),
    Status.BAD_STATE: (
        "A sampler (sample_initial, sample_transition or proposal.sample) returned NaN or an "
        "infinite state by {when}. Check the parameters and inputs. " + _CHECK
    ),
    Status.BAD_LOG_OBSERVATION: _BAD_DENSITY.format("log_observation") + _CHECK,
    Status.BAD_LOG_TRANSITION: _BAD_DENSITY.format("log_transition")
    + "It must also be finite at every move that sample_transition makes. "
    + _CHECK,
    Status.BAD_PROPOSAL: _BAD_DENSITY.format("proposal.log_density")
    + "It must also be finite wherever the transition can lead. "
    + _CHECK,
    Status.BAD_LOG_LOOKAHEAD: _BAD_DENSITY.format("log_lookahead") + _CHECK,
    Status.BAD_SETTINGS: "The settings must have 0 <= k <= m and lag >= 1.",
    Status.GUIDE_IN_DOUBT: (
        "The guide may have missed part of the smoothing law, so it was not used. js.tune, called "
        "from Python, says why and chooses another kernel."
    ),
    Status.BAD_PRIOR: (
        "log_prior returned NaN or +inf. It must be finite, or -inf where the prior is zero; "
        "declare each parameter's range in constraints=."
    ),
    Status.BAD_VALUE: (
        "The function being averaged (h, a prediction, or the gradient of the model's densities) "
        "is NaN or infinite on a path of positive weight. " + _CHECK
    ),
    Status.DENSITY_MISMATCH: (
        "The method relies on log_transition or log_initial, which does not describe what its "
        "sampler draws. " + _CHECK
    ),
    Status.NOT_SMOOTH: (
        "The derivative misses a jump that paths cross. Give log_initial and log_transition."
    ),
    Status.COLLAPSE: (
        "The particles do not reach the states that the data ask for. Use more of them, or leave "
        "the settings out; a call from Python names the rows."
    ),
    Status.RARE_OUTCOME: (
        "The data call for an outcome that bootstrap filters all but never draw. Leave kernel "
        "out, or use js.pimh(1024, rare_outcomes=True)."
    ),
    Status.ROUNDING: f"A state is rounded coarsely beside its noise. {precision.REMEDY}",
    Status.NOT_CONVERGED: "The fit did not reach the maximum.",
    Status.POOR_MIXING: (
        "The chains miss part of the posterior. Reparameterise, or tighten the prior."
    ),
    Status.UNSTABLE_STEPS: (
        "Euler's steps are unstable where the paths go. Lower dt; a call from Python names one."
    ),
}
_OF_NO_SERIES = (Status.NOT_MET, Status.BAD_PRIOR, Status.UNFINISHED)
_NO_NOISE = (
    " If the observations have no noise, as in an ARIMA, they have no density: give them a small "
    "fixed normal noise, such as a thousandth of their standard deviation."
)
_MASKING = (
    " A partly missing row reaches the model with its NaNs. Mask them before use: seen = "
    "~jnp.isnan(y); jnp.where(seen, logpdf(jnp.where(seen, y, 0), ...), 0).sum(). A flag that "
    "goes with each reading, such as whether it is censored, belongs in inputs: a row is then "
    "missing whenever its reading is."
)


def explain(status: int, time: int | None = None, target: Target | None = None) -> str:
    """What a status means and what to do about it."""
    message = _MESSAGES[Status(status)]
    if target is None or time is None or status in _OF_NO_SERIES:
        return message.format(when="some time step")
    (index, time), target = divmod(time, target.num_steps + 1), target.typical()
    when = f"time step {time}" + (f" ({target.row_at(time, index)})" if time else "")
    message = target.where(index, "In series {}: ") + message.format(when=when)
    if status in (Status.IMPOSSIBLE_OBSERVATION, Status.BAD_LOG_OBSERVATION):
        message += _NO_NOISE * _is_first_real_row(jax.device_get(target.series(index).steps), time)
    if Status.BAD_STATE <= status <= Status.BAD_VALUE:
        return _with_missing_values(
            message, jax.device_get(target.series(index).steps), time, status
        )
    return message


def _is_first_real_row(steps: Step, time: int) -> bool:
    """Whether this step has the first observation, and the data are not whole numbers."""
    are_real = any((np.nan_to_num(leaf) % 1 != 0).any() for leaf in jax.tree.leaves(steps.y))
    return bool(are_real and time == steps.observed.argmax() + 1)


def _with_missing_values(message: str, steps: Step, time: int | None, status: int) -> str:
    """A NaN in the data is the likeliest cause of a NaN in the model."""
    if isinstance(steps.u, Tick):
        lacks = any(
            np.isnan(x[: time or None]).any()
            for x in jax.tree.leaves((steps.u.before, steps.u.after))
        )
        message += " The inputs hold NaN by then: fill those in." * lacks
        message += " Euler steps may leave a state's range: lower dt, or use logarithms."
        steps = steps._replace(u=None)
    for path, leaf in jax.tree.leaves_with_path(steps.u):
        if len(
            rows := np.flatnonzero(np.isnan(leaf).reshape(len(leaf), -1).any(1)[: time or None])
        ):
            return (
                f"inputs{jax.tree_util.keystr(path)} holds NaN at row {rows[-1 if time else 0]}, "
                "and the model fails on it. Only ys may have missing values: fill that row, or "
                f"drop it from both. {message.partition('. ')[0]}."
            )
    rows = np.array([time - 1]) if time else steps.time - 1
    rows = rows[steps.observed[rows]]
    partly = any(np.isnan(leaf[rows]).any() for leaf in jax.tree.leaves(steps.y))
    return message + _MASKING * (partly and status > Status.BAD_STATE)


def missing_values_hint(problem: Problem) -> str:
    """What to do about partly missing rows, if there are any."""
    return _with_missing_values(
        "", jax.device_get(problem.steps)._replace(u=None), None, Status.BAD_VALUE
    )


def raise_if_known(fault: Fault, target: Target) -> None:
    """Raise a fault, unless it is being traced."""
    if not trees.is_traced(fault) and int(fault.status) != Status.OK:
        status = Status(int(fault.status))
        raise SmoothingError(explain(status, int(fault.time), target), status)
