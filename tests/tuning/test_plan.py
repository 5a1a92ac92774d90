"""The rules of the plan and of the guide's diagnostics, as tables. Nothing here is compiled."""

import numpy as np
import pytest
from support import compilations

import jaxsmooth as js
from jaxsmooth.guides import trials
from jaxsmooth.guides.diagnostics import Evidence, Outcome, judged
from jaxsmooth.guides.guide import Diagnostic
from jaxsmooth.mcmc.statistics.gradients import Route
from jaxsmooth.tracing.facts import Facts
from jaxsmooth.tracing.probe import Findings
from jaxsmooth.tracing.smoothness import Flaw, Level, Smoothness
from jaxsmooth.tuning import candidates
from jaxsmooth.tuning.diagnosis import Diagnosis
from jaxsmooth.tuning.plan import Request, doubts_of_smoothness, plan

GUIDE, DENSITIES, KEYS, DRAWS = Route
SOUND, TWO_MODES = Diagnosis(scaled_variance=1.0, wait=50), Diagnosis(Diagnostic.SEVERAL_MODES)
UNEVEN, LONG = Diagnosis(scaled_variance=1e4), Diagnosis(scaled_variance=30, block=32, wait=64)
UNKNOWN = Diagnosis(scaled_variance=4.0, wait=16, is_known=False)
BARE, TRACED = {"lacks": ("log_transition", "log_initial")}, {"traced": True}
COUNTS = {"obstacle": "the state is discrete", "real_state": False}
JUMPS = {"sampler": Smoothness(Flaw(Level.JUMP, "floor"), False)}
KINKED = {"observation": Smoothness(Flaw(Level.KINK, "abs"), True)}
ANGLE = {"observation": Smoothness(Flaw(Level.UNKNOWN, "atan2"), False)}
NOISELESS = {"density": Findings(noiseless=True, overlooked=True)}
SCORE, INFORMATION, PATHWISE = {"derivatives": 1}, {"derivatives": 2}, {"pathwise": True}
NAMED, ANCESTOR = {"kernel": js.guided(8)}, {"kernel": js.cpf(8, sampling="ancestor")}
SIMULATOR = BARE | JUMPS | {"tilts": True, "counts": True, "quick": True}
CHEAP = SOUND._replace(is_cheap=True)
BACKWARD, TRACING = "cpf(32, sampling='backward'", "cpf(128)"


@pytest.mark.parametrize(
    ("facts", "asked", "diagnosis", "kernel", "route", "why", "remark"),
    [
        ({}, {}, SOUND, "guided(64, stride=8)", None, "passed its checks", None),
        ({}, {"long": True}, SOUND, "guided(128", None, "passed", None),
        ({}, {}, CHEAP, "guided(256, stride=1)", None, "passed", None),
        ({}, {"long": True}, CHEAP, "guided(128", None, "passed", None),
        ({}, {}, CHEAP._replace(scaled_variance=200), "guided(512", None, "passed", None),
        ({}, {}, LONG, "guided(32, block=32)", None, "passed", None),
        (BARE, {}, LONG, "guided(128", None, "passed", None),
        ({}, {}, UNEVEN, BACKWARD, None, "too far from Gaussian", None),
        ({}, {}, TWO_MODES, BACKWARD, None, "several modes", None),
        (JUMPS | BARE, {}, None, TRACING, None, "rounds, in floor", None),
        (JUMPS, NAMED, SOUND, "guided(8)", None, "was given", None),
        ({}, NAMED, TWO_MODES, BACKWARD, None, "several modes", "was not used"),
        ({}, NAMED, UNEVEN, BACKWARD, None, "number of particles", "was not used"),
        (NOISELESS, ANCESTOR, None, "cpf(8", None, "was given", "noiseless"),
        (TRACED, {}, UNKNOWN, "guided(128", None, "passed", None),
        (
            TRACED,
            NAMED,
            UNKNOWN._replace(scaled_variance=1e4),
            "guided(8)",
            None,
            "was given",
            None,
        ),
        ({}, {"piloted": js.pimh(32)}, TWO_MODES, "pimh(32)", None, "new parameters", None),
        ({}, SCORE, SOUND, "guided", GUIDE, "passed", None),
        ({}, SCORE, TWO_MODES, BACKWARD, DENSITIES, "several modes", None),
        (BARE, SCORE, UNEVEN, "guided(4096", GUIDE, "no transition density", None),
        (BARE, SCORE, TWO_MODES, TRACING, KEYS, "several modes", None),
        (BARE | TRACED, SCORE, UNKNOWN, "guided(128", GUIDE, "no transition density", None),
        (TRACED, SCORE | PATHWISE, UNKNOWN, "guided(128", GUIDE, "no transition density", None),
        (JUMPS, SCORE | PATHWISE, None, TRACING, KEYS, "rounds", None),
        (ANGLE, SCORE, SOUND, "guided", DENSITIES, "passed", None),
        (ANGLE | BARE, SCORE, SOUND, "guided", GUIDE, "guide gives", "in atan2"),
        (KINKED, SCORE, SOUND, "guided", GUIDE, "passed", None),
        (KINKED, INFORMATION, SOUND, "guided", DENSITIES, "passed", None),
        (KINKED | BARE, INFORMATION, SOUND, "guided", GUIDE, "guide gives", "log_observation"),
        (NOISELESS, SCORE, TWO_MODES, TRACING, DENSITIES, "noiseless", None),
        (SIMULATOR, {}, SOUND, "guided", None, "tilts each", None),
        (SIMULATOR, {}, TWO_MODES, "pimh(128)", None, "several modes", None),
        (SIMULATOR, SCORE, SOUND, "guided(64", DRAWS, "no transition density", None),
        (SIMULATOR, SCORE, TWO_MODES, "guided(128", DRAWS, "from a bootstrap", None),
        (SIMULATOR | TRACED, SCORE, UNKNOWN, "guided(128", DRAWS, "no transition density", None),
        (
            SIMULATOR | {"jumping": ((0, "n"),)},
            SCORE,
            SOUND,
            "guided",
            DRAWS,
            "guide",
            "score of n",
        ),
        ({"tilts": True}, SCORE, SOUND, "guided", DENSITIES, "tilts each", None),
        ({"tilts": True}, SCORE | PATHWISE, None, TRACING, KEYS, "fixed keys", None),
        ({"tilts": True, "switches": True}, {}, None, BACKWARD, None, "switches", None),
    ],
)
def test_the_plan(facts, asked, diagnosis, kernel, route, why, remark):
    with compilations() as events:
        before, found = (plan(Facts(50, **facts), Request(**asked), v) for v in (None, diagnosis))
    assert (
        before.awaits_search == (diagnosis is not None) and not found.awaits_search and not events
    )
    assert str(found.kernels[0]).startswith(kernel) and found.route == route and why in found.why
    doubts = doubts_of_smoothness(Facts(50, **facts), Request(**asked)) if route == GUIDE else ()
    said = [*found.notes, *(found.refusal or ())[1:], *filter(None, doubts)]
    assert [remark in text for text in said] == [True] * bool(remark)


@pytest.mark.parametrize(
    ("facts", "asked", "error", "message"),
    [
        (COUNTS | BARE, SCORE, ValueError, "state is discrete.*Add it, or use js.fit"),
        (JUMPS | BARE, SCORE, ValueError, "may jump, in floor.*pathwise=True"),
        (COUNTS, SCORE | PATHWISE, ValueError, "holds integers"),
        ({}, SCORE | PATHWISE | ANCESTOR, ValueError, "uses no transition density"),
        ({}, NAMED | {"resumed": True}, js.SmoothingError, "Cannot resume"),
    ],
)
def test_what_cannot_be_done_is_refused(facts, asked, error, message):
    with pytest.raises(error, match=message):
        plan(Facts(50, **facts), Request(**asked), TWO_MODES)


SCHEDULE = trials.schedule(50)
STARTED, PILOTED = SCHEDULE.role == trials.START, np.flatnonzero(SCHEDULE.role == trials.PILOT)


@pytest.mark.parametrize(
    ("field", "rows", "value", "diagnostic", "defensive_weight"),
    [
        ("scaled_variance", PILOTED[2::3], 9.0, Diagnostic.NONE, 0.02),
        ("scaled_variance", PILOTED[2::3], 2.0, Diagnostic.NONE, 0.2),
        ("log_mass", STARTED, -np.inf, Diagnostic.NO_MODE, 0.2),
        ("log_mass", 7, -11.0, Diagnostic.SEVERAL_MODES, 0.2),
        ("log_weight", PILOTED, np.nan, Diagnostic.FAULT, 0.2),
        ("log_weight", STARTED, 3.0, Diagnostic.OUTDONE, 0.2),
        ("log_weight", PILOTED[2], 2.0, Diagnostic.HEAVY_TAILS, 0.2),
        ("log_weight", PILOTED[1::3], 0.5, Diagnostic.HEAVY_TAILS, 0.2),
        ("scaled_variance", PILOTED, 30.0, Diagnostic.NO_BETTER, 0.2),
    ],
)
def test_the_diagnosis(field, rows, value, diagnostic, defensive_weight):
    """Each row changes one thing in the trials of a sound guide. Start 7 ends in a remote mode."""
    remote, zeros = np.arange(len(STARTED)) == 7, np.zeros(len(STARTED))
    outcomes = Outcome(
        zeros.copy(), np.where(STARTED, 100.0, 1.0), zeros, -20.0 * remote, zeros + 1
    )
    getattr(outcomes, field)[rows] = value
    found = judged(
        Evidence(outcomes, 500.0 * remote[STARTED], np.zeros(()), np.True_), SCHEDULE, 50, False
    )
    assert found.diagnostic == diagnostic and np.isclose(found.defensive_weight, defensive_weight)


@pytest.mark.parametrize(
    ("logs", "most", "size"),
    [
        ([-1.0, 0, 1], 1e4, 256),
        ([-1.0, 0, 1], 30, 32),
        ([-0.5, 0, 0.5], 1e4, 128),
        ([[0.0, -1], [0, 0], [0, 1]], 1e4, 256),
        ([0.0, 0.01, 0], 1e4, 32),
        ([0.0, 0, -np.inf, -np.inf], 1e4, 256),
        ([0.0, *[-np.inf] * 7], 1e4, 2048),
    ],
)
def test_the_particles_that_follow_from_filters_of_128(logs, most, size):
    assert candidates.resized(js.pimh(128), np.array(logs), most) == js.pimh(size)
