"""Posteriors over many parameters, with their exact answers or their NumPyro models."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm, poisson
from scipy import special, stats
from scipy.interpolate import CubicSpline

import jaxsmooth as js
from benchmarks.epidemics import FARMS

PHI = 0.6


class Case(NamedTuple):
    model: js.Model
    start: dict[str, Any]
    ys: Any
    options: dict[str, Any]

    def posterior(self, seed: int = 0, **options: Any) -> js.Estimate:
        options = self.options | {"progress": False} | options
        return js.posterior(jax.random.key(seed), self.model, self.start, self.ys, **options)


class Exact(NamedTuple):
    mean: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]
    log_evidence: float = np.nan


def autoregressive(log_observation: Any) -> js.Model:
    def phi(p: Any) -> Any:
        return p.get("phi", PHI)

    return js.Model(
        lambda key, p: p["sigma"] / jnp.sqrt(1 - phi(p) ** 2) * jax.random.normal(key),
        lambda key, x, p, u: phi(p) * x + p["sigma"] * jax.random.normal(key),
        log_observation,
    )


def wiggles(rng: np.random.Generator, count: int, steps: int, sigma: float) -> np.ndarray:
    x = sigma / (1 - PHI**2) ** 0.5 * rng.normal(size=count)
    return np.transpose([x := PHI * x + sigma * rng.normal(size=count) for _ in range(steps)])


def half_normal(value: Any, scale: float = 1.0) -> Any:
    return norm.logpdf(value, 0, scale) + np.log(2)


def pooled(p: Any, name: str) -> Any:
    members = norm.logpdf(p[name], p["centre"], p["spread"]).sum()
    return members + norm.logpdf(p["centre"], 0, 10) + half_normal(p["spread"])


LEVELS = autoregressive(lambda y, x, p, u: norm.logpdf(y, p["level"] + x, p["noise"]))
COUNTS = autoregressive(lambda y, x, p, u: poisson.logpmf(y, jnp.exp(p["level"] + x)))
REGRESSION = autoregressive(
    lambda y, x, p, u: poisson.logpmf(y, jnp.exp(p["level"] + u @ p["slopes"] + x))
)


def levels_prior(p: Any) -> Any:
    scales = jnp.stack([p["sigma"], p["noise"]])
    return pooled(p, "level") + (norm.logpdf(jnp.log(scales), -0.5, 0.5) - jnp.log(scales)).sum()


def counts_prior(p: Any) -> Any:
    return pooled(p, "level") + half_normal(p["sigma"])


def regression_prior(p: Any) -> Any:
    return norm.logpdf(p["slopes"]).sum() + norm.logpdf(p["level"], 0, 10) + half_normal(p["sigma"])


def farms_prior(p: Any) -> Any:
    logs, gamma = jnp.log(p["beta"]), jnp.log(p["gamma"])
    rates = (norm.logpdf(logs, p["centre"], p["spread"]) - logs).sum()
    return rates + norm.logpdf(p["centre"]) + half_normal(p["spread"]) + norm.logpdf(gamma) - gamma


def levels(count: int = 100, steps: int = 10, spread: float = 1.0) -> tuple[Case, Exact]:
    """Normal given the three scales, which a grid integrates out."""
    rng = np.random.default_rng(count)
    ys = rng.normal(3, spread, (count, 1)) + wiggles(rng, count, steps, 0.6)
    ys += 0.5 * rng.normal(size=ys.shape)
    start = {"centre": 0.0, "spread": 1.0, "sigma": 1.0, "noise": 1.0, "level": js.per_series(0.0)}
    scales = dict.fromkeys(("spread", "sigma", "noise"), js.positive)
    case = Case(
        LEVELS, start, js.panel(list(ys)), {"log_prior": levels_prior, "constraints": scales}
    )

    spreads, logs = (np.arange(400) + 0.5) / 100, np.linspace(-3, 1.2, 100)
    lags, rows = np.abs(np.subtract.outer(*[np.arange(steps)] * 2)), []
    for sigma, noise in itertools.product(np.exp(logs), repeat=2):
        covariance = sigma**2 / (1 - PHI**2) * PHI**lags + noise**2 * np.eye(steps)
        inverse = np.linalg.inv(covariance)
        weight = inverse.sum()
        own = ys @ inverse.sum(0) / weight
        within = ((ys @ inverse) * ys).sum() - weight * own @ own
        between = spreads**2 + 1 / weight
        precision = count / between + 0.01
        centre, kept = own.sum() / between / precision, spreads**2 / between
        log_mass = within + own @ own / between - precision * centre**2 + np.log(100 * precision)
        log_mass += count * (
            np.linalg.slogdet(2 * np.pi * covariance)[1] + np.log(weight * between)
        )
        log_mass = -log_mass / 2 + stats.halfnorm.logpdf(spreads)
        log_mass += stats.norm.logpdf(np.log([sigma, noise]), -0.5, 0.5).sum()
        means = np.column_stack(
            [centre, spreads, np.outer(kept, own) + ((1 - kept) * centre)[:, None]]
        )
        variances = np.column_stack(
            [1 / precision, 0 * kept, *[kept / weight + (1 - kept) ** 2 / precision] * count]
        )
        shares = special.softmax(log_mass)
        first, second = shares @ means, shares @ (means**2 + variances)
        rows.append(
            [special.logsumexp(log_mass), sigma, noise, *first, sigma**2, noise**2, *second]
        )
    log_mass, moments = np.array(rows)[:, 0], np.array(rows)[:, 1:]
    first, second = (special.softmax(log_mass) @ moments).reshape(2, -1)
    names = ("sigma", "noise", "centre", "spread")
    mean, sd = (
        dict(zip(names, x, strict=False)) | {"level": x[4:]}
        for x in (first, np.sqrt(second - first**2))
    )
    return case, Exact(mean, sd, special.logsumexp(log_mass, b=0.01 * (logs[1] - logs[0]) ** 2))


def counts(count: int = 50, steps: int = 40) -> Case:
    rng = np.random.default_rng(1)
    ys = rng.poisson(np.exp(rng.normal(1.5, 0.7, (count, 1)) + wiggles(rng, count, steps, 0.3)))
    start = {"centre": 0.0, "spread": 1.0, "sigma": 0.5, "phi": 0.0, "level": js.per_series(0.0)}
    limits = {"spread": js.positive, "sigma": js.positive, "phi": js.bounded(-1, 1)}
    return Case(
        COUNTS, start, js.panel(list(ys)), {"log_prior": counts_prior, "constraints": limits}
    )


def covariates(count: int = 40, steps: int = 400) -> Case:
    rng = np.random.default_rng(2)
    inputs = 0.8 * rng.normal(size=(steps, count)) + 0.6 * rng.normal(size=(steps, 1))
    ys = rng.poisson(
        np.exp(2 + inputs @ rng.normal(0, 0.1, count) + wiggles(rng, 1, steps, 0.3)[0])
    )
    start = {"level": 0.0, "slopes": np.zeros(count), "sigma": 0.5, "phi": 0.0}
    limits = {"sigma": js.positive, "phi": js.bounded(-1, 1)}
    options = {"log_prior": regression_prior, "constraints": limits, "inputs": inputs}
    return Case(REGRESSION, start, ys, options)


def for_nuts(case: Case, centred_states: bool, centred_levels: bool) -> Any:
    import numpyro
    import numpyro.distributions as dist

    inputs = case.options.get("inputs")
    ys = case.ys[:, None] if inputs is not None else np.transpose(case.ys.series)

    def model() -> None:
        phi = numpyro.sample("phi", dist.Uniform(-1, 1))
        sigma = numpyro.sample("sigma", dist.HalfNormal(1))
        if inputs is not None:
            slopes = numpyro.sample("slopes", dist.Normal().expand(inputs.shape[1:]))
            level = numpyro.sample("level", dist.Normal(0, 10)) + (inputs @ slopes)[:, None]
        else:
            centre = numpyro.sample("centre", dist.Normal(0, 10))
            spread = numpyro.sample("spread", dist.HalfNormal(1))
            if centred_levels:
                level = numpyro.sample("level", dist.Normal(centre, spread).expand(ys.shape[1:]))
            else:
                white = numpyro.sample("white", dist.Normal().expand(ys.shape[1:]))
                level = numpyro.deterministic("level", centre + spread * white)
        first = sigma / jnp.sqrt(1 - phi**2)
        if centred_states:
            x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ys.shape))
            moves = norm.logpdf(x[1:], phi * x[:-1], sigma).sum()
            numpyro.factor("moves", moves + norm.logpdf(x[0], 0, first).sum())
        else:
            noise = numpyro.sample("z", dist.Normal().expand(ys.shape))
            noise *= jnp.where(np.arange(len(ys))[:, None] == 0, first, sigma)
            x = jax.lax.scan(lambda x, e: (phi * x + e,) * 2, 0 * noise[0], noise)[1]
        numpyro.sample("y", dist.Poisson(jnp.exp(level + x)), obs=ys)

    return model


def farm_likelihoods(ys: np.ndarray, size: int, beta: float, gamma: float) -> np.ndarray:
    """The forward algorithm over `(S, I)`, for the model of `farms`."""
    s, i = np.array([(s, i) for s in range(size + 1) for i in range(size + 1 - s)]).T
    infections = s[:, None] - s[None]
    recoveries = i[:, None] + infections - i[None]
    counts = np.arange(-2 * size, 2 * size + 1)
    chances = -np.expm1(-beta * i / size / 2), -np.expm1(-gamma / 2)
    infect = stats.binom.pmf(counts[None], s[:, None], chances[0][:, None])
    recover = stats.binom.pmf(counts[None], i[:, None], chances[1])
    move = np.take_along_axis(infect, infections + 2 * size, 1)
    move *= np.take_along_axis(recover, recoveries + 2 * size, 1)
    law = np.tile(1.0 * ((s == size - 2) & (i == 2)), (len(ys), 1))
    for column in ys.T:
        law = law @ move @ move * stats.poisson.pmf(column[:, None], i[None] + 0.1)
    return law.sum(1)


def outbreaks(model: js.Model, ys: Any) -> Case:
    start = {"centre": 0.0, "spread": 0.5, "gamma": 1.0, "beta": js.per_series(1.0)}
    limits = dict.fromkeys(("spread", "gamma", "beta"), js.positive)
    return Case(model, start, js.panel(list(ys)), {"log_prior": farms_prior, "constraints": limits})


def farms(ys: Any = FARMS, size: int = 25, log_gammas: Any = (-3, 1)) -> tuple[Case, Exact]:
    """Each farm's likelihood on a grid, and the hierarchy by quadrature over it."""
    ys = np.array(ys)
    case = outbreaks(js.models.sir(size, infected=2, substeps=2, background=0.1), ys)
    betas, gammas = np.linspace(-7, 5, 49), np.linspace(*log_gammas, 33)
    table = [[farm_likelihoods(ys, size, *np.exp([b, g])) for g in gammas] for b in betas]
    peaks = np.max(table, (0, 1))
    curve = CubicSpline(betas, np.log(np.maximum(table / peaks, 1e-300)))
    centres, spreads = np.linspace(-3.5, 3, 66), (np.arange(60) + 0.5) / 15
    white, rows = np.linspace(-6, 6, 161), []
    weights = special.softmax(-(white**2) / 2)
    for centre, spread in itertools.product(centres, spreads):
        logs = np.clip(centre + spread * white, betas[0], betas[-1])
        sums = np.tensordot(weights * np.exp(np.outer([0, 1, 2], logs)), np.exp(curve(logs)), 1)
        mass = (
            sums[0].prod(1) * stats.norm.pdf(gammas) * np.exp(-(centre**2 + spread**2) / 2) / np.pi
        )
        values = np.column_stack([np.exp(gammas), np.tile([centre, spread], (len(gammas), 1))])
        own = sums[1:] / np.maximum(sums[0], 1e-300)
        moments = np.column_stack([values, own[0], values**2, own[1]])
        rows.append([mass.sum(), *(mass @ moments)])
    mass, *moments = np.sum(rows, 0)
    first, second = np.reshape(moments, (2, -1)) / mass
    mean, sd = (
        dict(zip(("gamma", "centre", "spread"), x, strict=False)) | {"beta": x[3:]}
        for x in (first, np.sqrt(second - first**2))
    )
    cell = 0.1 / 15 * (gammas[1] - gammas[0])
    return case, Exact(mean, sd, np.log(mass * cell) + np.log(peaks).sum())


def many_farms(count: int = 30, size: int = 30) -> tuple[Case, Exact]:
    model, rates = (
        js.models.sir(size, infected=2, substeps=2, background=0.1),
        np.random.default_rng(5),
    )
    ys = [
        js.simulate(jax.random.key(index), model, {"beta": rate, "gamma": 0.35}, 10)[1]
        for index, rate in enumerate(rates.lognormal(0, 0.3, count))
    ]
    return farms(ys, size, (-1.8, -0.3))
