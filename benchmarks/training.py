"""Learning a neural state space model: `js.fit(batch_size=)` beside a bootstrap FIVO bound.

`steps` times a step of each on one core, `scaling` that of ours in larger problems, and `ours` and
`bound` train for a given time, compilation included.
"""

import argparse
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax, random

import jaxsmooth as js
from benchmarks import learning_cases
from benchmarks.common import alternate, timed, use_one_core

BATCH, TRAINED, CHUNK = 16, 512, 100


def adam(rate: float) -> optax.GradientTransformation:
    return optax.chain(optax.clip_by_global_norm(10), optax.adam(rate))


def bound(key: jax.Array, model: js.Model, params: Any, ys: jax.Array, size: int) -> jax.Array:
    """A bootstrap filter's log-likelihood, with no gradient through its resampling.

    That is the FIVO objective (Maddison and others, 2017).
    """

    def advance(states: jax.Array, given: Any) -> tuple[jax.Array, jax.Array]:
        keys = random.split(given[0], size + 1)
        states = jax.vmap(model.sample_transition, (0, 0, None, None))(
            keys[1:], states, params, None
        )
        logs = jax.vmap(model.log_observation, (None, 0, None, None))(
            given[1], states, params, None
        )
        points = (jnp.arange(size) + random.uniform(keys[0])) / size
        kept = (jax.nn.softmax(logs).cumsum()[None, :-1] < points[:, None]).sum(1)
        return states[kept], jax.nn.logsumexp(logs) - jnp.log(size)

    first, later = random.split(key)
    states = jax.vmap(model.sample_initial, (0, None))(random.split(first, size), params)
    return lax.scan(advance, states, (random.split(later, len(ys)), ys))[1].sum()


def by_bound(model: js.Model, start: Any, trials: np.ndarray, size: int, rate: float) -> Iterator:
    """The parameters after each `CHUNK` of steps, averaged as `js.fit` averages them."""
    optimizer, rng = optax.apply_if_finite(adam(rate), 100), np.random.default_rng(0)

    @jax.jit
    def step(number: int, params: Any, mean: Any, state: Any, batch: jax.Array) -> Any:
        def loss(params: Any) -> jax.Array:
            keys = random.split(random.fold_in(random.key(0), number), BATCH)
            return -jax.vmap(lambda key, ys: bound(key, model, params, ys, size))(keys, batch).sum()

        change, state = optimizer.update(jax.grad(loss)(params), state)
        params = optax.apply_updates(params, change)
        return params, optax.incremental_update(params, mean, jnp.minimum(1, 20 / number)), state

    start = jax.tree.map(jnp.asarray, start)
    carry = start, start, optimizer.init(start)
    for number in itertools.count(1):
        carry = step(number, *carry, trials[rng.choice(len(trials), BATCH, replace=False)])
        if number % CHUNK == 0:
            yield jax.block_until_ready(carry[1]), f"{number} steps"


def by_scores(model: js.Model, start: Any, trials: np.ndarray, rate: float = 0.01) -> Iterator:
    panel, fitted = js.panel(list(trials)), None
    options = {"batch_size": BATCH, "optimizer": adam(rate), "progress": False}
    for steps in itertools.count(CHUNK, CHUNK):
        fitted = js.fit(
            random.key(0), model, start, panel, num_steps=steps, resume=fitted, **options
        )
        yield fitted.params, f"{steps} steps, {fitted.minibatches.biased_steps} of them biased"


def held_out(model: js.Model, params: Any, trials: np.ndarray) -> float:
    """For each row, by the mean of a guided and a bootstrap filter: either may miss a mode."""

    def of_trial(key: jax.Array, ys: jax.Array) -> jax.Array:
        guide = js.build_guide(model, params, ys, check=False)
        ways = {"guide": guide, "kernel": js.guided(1024)}, {"kernel": js.pimh(4096)}
        logs = jnp.stack([js.log_likelihood(key, model, params, ys, **way) for way in ways])
        return jax.nn.logsumexp(jnp.nan_to_num(logs, nan=-jnp.inf), b=0.5)

    keys = random.split(random.key(1), len(trials))
    return float(jax.jit(lambda: lax.map(lambda x: of_trial(*x), (keys, trials)))().mean()) / 50


def within(seconds: float, learning: Iterator) -> Any:
    """What it had reached before the time ran out."""
    end, last = time.perf_counter() + seconds, next(learning)
    for found in learning:
        if time.perf_counter() > end:
            return last
        last = found


def milliseconds(*learners: Iterator, warm: int = 1) -> np.ndarray:
    """For a step of each, after so many chunks."""
    for learner in learners * warm:
        next(learner)
    return 1e3 / CHUNK * alternate(2, *(lambda it=it: timed(next, it)[1] for it in learners))


def step_time(model: js.Model, start: Any, trials: np.ndarray) -> float:
    """In milliseconds, by a clock in the optimiser, so that reading the panel is left out."""
    ticks: list[float] = []

    def clock(updates: Any, _: Any) -> Any:
        jax.debug.callback(lambda: ticks.append(time.perf_counter()))
        return updates

    # A wide layer needs smaller steps, or its dynamics explode.
    optimizer = optax.chain(adam(min(0.01, 0.3 / len(start["bias"]))), optax.stateless(clock))
    options = {"batch_size": BATCH, "optimizer": optimizer, "num_steps": 40, "progress": False}
    js.fit(random.key(0), model, start, js.panel(list(trials)), **options)
    return 1e3 * float(np.median(np.diff(ticks)))


def main(arguments: argparse.Namespace) -> None:
    true = learning_cases.oscillator(arguments.observations)
    model, start = learning_cases.network(arguments.states, observations=arguments.observations)
    problem = model, start, true.ys[:TRAINED]
    if arguments.what == "steps":
        ours, other = milliseconds(by_scores(*problem), by_bound(*problem, 32, 0.01), warm=3)
        print(f"a step takes {ours:.0f} ms, {ours / other:.1f} times the bound's {other:.0f} ms")
    elif arguments.what == "scaling":
        for count, hidden in (500, 22), (50_000, 22), (500, 3322):
            start = learning_cases.network(hidden=hidden)[1]
            size = sum(x.size for x in start.values())
            each = step_time(model, start, np.resize(true.ys, (count, *true.ys.shape[1:])))
            print(f"{count} series, {size} parameters: {each:.0f} ms a step", flush=True)
    else:
        learners: dict[str, Callable[[], Iterator]] = {"js.fit": lambda: by_scores(*problem)}
        if arguments.what == "bound":
            learners = {
                f"{size} particles, rate {rate}": lambda own=(size, rate): by_bound(*problem, *own)
                for size, rate in itertools.product(arguments.particles, arguments.rates)
            }
        for name, learner in learners.items():
            params, how = within(arguments.seconds, learner())
            print(
                f"{name}: {held_out(model, params, true.ys[TRAINED:]):.3f} after {how}", flush=True
            )
        if arguments.what == "ours":
            print(f"the true model: {held_out(*true[:2], true.ys[TRAINED:]):.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["steps", "scaling", "ours", "bound"])
    parser.add_argument("--observations", choices=learning_cases.LAWS, default="poisson")
    parser.add_argument("--states", type=int, default=4)
    parser.add_argument("--seconds", type=float, default=180)
    parser.add_argument("--particles", type=int, nargs="+", default=[8, 32, 128])
    parser.add_argument("--rates", type=float, nargs="+", default=[0.003, 0.01, 0.03])
    if (parsed := parser.parse_args()).what in ("steps", "scaling"):
        use_one_core()
    main(parsed)
