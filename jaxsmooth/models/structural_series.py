"""A level, a slope, seasons and a regression, seen through noise or counts."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm, t

from jaxsmooth.data.panels import Panel
from jaxsmooth.data.parts import Parts
from jaxsmooth.model.model import Model
from jaxsmooth.models.counts import log_binomial, log_count, log_poisson, sample_count
from jaxsmooth.models.parts import normal, observed_part
from jaxsmooth.models.seasons import Dummies, Waves, seasonal
from jaxsmooth.toolbox import arguments, trees
from jaxsmooth.toolbox.trees import Tree

_REAL, _RATES = ("gaussian", "student"), ("poisson", "negative_binomial")


def structural(
    observation: str = "gaussian",
    *,
    slope: bool = True,
    seasons: float | Sequence[float] | None = None,
    harmonics: int | Sequence[int] | None = None,
    trials: int | None = None,
    start_near: Tree = None,
) -> Model:
    """The basic structural model (Harvey, 1989), with a regression on `inputs`.

        level_t   = level_{t-1} + slope_{t-1} + N(0, level_sd^2)
        slope_t   = slope_{t-1} + N(0, slope_sd^2)
        season_t  = -(the last seasons - 1 effects) + N(0, season_sd^2)
        signal_t  = level_t + season_t + coefficients . u_t

    The state is a dict of `level`, `slope` and `season`, whose entry 0 is the current effect.
    `params` has the three deviations that apply, any of which may be 0, and `coefficients` if there
    are regressors. The start is normal about `initial_level` (0 by default), with deviations
    `initial_sd` (10) for the level and `initial_slope_sd` and `initial_season_sd` (the same). These
    may be in `params` too; hold them with `js.fixed` in a fit.

    With several seasons, a fractional one or `harmonics`, they take the trigonometric form: each
    harmonic is a pair in `waves` that turns at its frequency and gains noise of `season_sd`, which
    may have an entry for each season. So does `season`, which then holds their current effects.

    Several columns of `ys` are repeated measurements of the one state; for separate series, use
    `js.panel`.

    Args:
        observation: `"gaussian"`, with mean `signal` and deviation `observation_sd`; `"student"`,
            with that scale and `degrees_of_freedom`; `"poisson"`, with log rate `signal`;
            `"negative_binomial"`, with that mean and the variance `mean + dispersion mean^2`; or
            `"binomial"`, with log odds `signal`.
        slope: whether the level has one.
        seasons: the period, such as 12 for monthly data; or several, such as `(7, 365.25)`.
        harmonics: how many each season has; by default half its period, and at most 6.
        trials: the binomial's number of trials. If it varies, or if a rate has an exposure,
            give `inputs` as a dict of `trials` or `exposure`, and `regressors` if there are any.
        start_near: the observations, or a `js.panel` of them, for a vague start on their scale.
            The level then starts about their mean signal, and for real data with a deviation
            of ten times their root mean square.
    """
    arguments.one_of("observation", observation, (*_REAL, *_RATES, "binomial"))
    arguments.one_of("slope", slope, (True, False))
    if trials is not None and observation != "binomial":
        raise ValueError('trials needs observation="binomial".')
    season = seasonal(seasons, harmonics)
    trials = None if trials is None else arguments.count("trials", trials, 1)
    start = (0.0, 10.0) if start_near is None else _vague_start(start_near, observation, trials)
    return _structural(observation, bool(slope), season, trials, *start)


def _vague_start(ys: Tree, observation: str, trials: int | None) -> tuple[float, float]:
    each = ys.series if isinstance(ys, Panel) else [ys]
    rows = [part.values for own in each for part in Parts.of("start_near", own, True).each]
    values = trees.ravel_rows(rows, 0).astype(np.float64)
    if not len(values := values[~np.isnan(values)]):
        raise ValueError("start_near holds only missing values. Give it the observations.")
    mean = values.mean()
    if observation in _REAL:
        return float(mean), float(10 * np.sqrt((values**2).mean()) or 10)
    if observation in _RATES:
        return float(np.log(mean + 0.5)), 10.0
    return (float(np.log((mean + 0.5) / (trials - mean + 0.5))) if trials else 0.0), 10.0


def _structural(
    observation: str,
    slope: bool,
    seasons: Dummies | Waves | None,
    trials: int | None,
    level: float,
    sd: float,
) -> Model:
    parts, sizes = ["level", *["slope"] * slope], seasons.sizes if seasons else (0, 0)

    def sample_initial(key: Array, p: Tree) -> Tree:
        z = jax.random.normal(key, (len(parts) + sizes[0],))
        spread = p.get("initial_sd", sd)
        x = {"level": p.get("initial_level", level) + spread * z[0]}
        if slope:
            x["slope"] = p.get("initial_slope_sd", spread) * z[1]
        if seasons:
            x |= seasons.start(p.get("initial_season_sd", spread) * z[len(parts) :])
        return x

    def sample_transition(key: Array, x: Tree, p: Tree, u: Tree) -> Tree:
        z = jax.random.normal(key, (len(parts) + sizes[1],))
        noise = {part: _needed(p, f"{part}_sd") * z[i] for i, part in enumerate(parts)}
        new = {"level": x["level"] + x.get("slope", 0) + noise["level"]}
        if slope:
            new["slope"] = x["slope"] + noise["slope"]
        if seasons:
            new |= seasons.move(x, _needed(p, "season_sd"), z[len(parts) :])
        return new

    def total(u: Tree) -> Array:
        if trials is None and not (isinstance(u, dict) and "trials" in u):
            raise ValueError(
                'A binomial needs trials=, or their numbers as inputs={"trials": ...}.'
            )
        return jnp.asarray(trials or u["trials"], float)

    def log_observation(y: Array, x: Tree, p: Tree, u: Tree) -> Array:
        signal = _signal(x, p, u, seasons)
        if observation == "gaussian":
            return observed_part(lambda y: norm.logpdf(y, signal, _needed(p, "observation_sd")), y)
        if observation == "student":
            freedom, scale = _needed(p, "degrees_of_freedom"), _needed(p, "observation_sd")
            return observed_part(lambda y: t.logpdf(y, freedom, signal, scale), y)
        if observation == "negative_binomial":
            mean = jnp.exp(_log_exposure(u) + signal)
            return observed_part(lambda y: log_count(y, mean, _needed(p, "dispersion")), y)
        if observation == "poisson":
            return observed_part(lambda y: log_poisson(y, _log_exposure(u), signal), y)
        return observed_part(lambda y: log_binomial(y, total(u), signal), y)

    def sample_observation(key: Array, x: Tree, p: Tree, u: Tree) -> Array:
        signal = _signal(x, p, u, seasons)
        if observation == "gaussian":
            return normal(key, signal, _needed(p, "observation_sd"))
        if observation == "student":
            return signal + _needed(p, "observation_sd") * jax.random.t(
                key, _needed(p, "degrees_of_freedom")
            )
        if observation in _RATES:
            dispersion = None if observation == "poisson" else _needed(p, "dispersion")
            return sample_count(key, jnp.exp(_log_exposure(u) + signal), dispersion)
        return jax.random.binomial(key, total(u), jax.nn.sigmoid(signal))

    return Model(
        sample_initial, sample_transition, log_observation, sample_observation=sample_observation
    )


def _signal(x: Tree, p: Tree, u: Tree, seasons: Dummies | Waves | None) -> Array:
    signal = x["level"] + (seasons.effect(x) if seasons else 0)
    if isinstance(u, dict) and (unknown := set(u) - {"regressors", "trials", "exposure"}):
        raise ValueError(
            f"inputs has {sorted(unknown)}, but may have only regressors, trials and exposure."
        )
    regressors = u.get("regressors") if isinstance(u, dict) else u
    if regressors is None:
        if "coefficients" in p:
            raise ValueError("params has coefficients, so pass their regressors as inputs=.")
        return signal
    coefficients = jnp.ravel(jnp.asarray(_needed(p, "coefficients")))
    regressors = jnp.ravel(regressors)
    if len(coefficients) != len(regressors):
        raise ValueError(
            f"There are {len(coefficients)} coefficients for {len(regressors)} columns of inputs."
        )
    return signal + (coefficients * regressors).sum()


def _log_exposure(u: Tree) -> Any:
    return jnp.log(u["exposure"]) if isinstance(u, dict) and "exposure" in u else 0.0


def _needed(p: Tree, name: str) -> Any:
    if name not in p:
        raise ValueError(
            f"This structural model needs params[{name!r}], but params has only {list(p)}."
        )
    return p[name]
