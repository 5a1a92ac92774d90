"""A deep Markov model of Bach's chorales, stopped by the validation set. Times include compilation.

The test figure is from bootstrap filters of 4,000 particles, which err low. `--bound` trains by
FIVO for a given time instead.
"""

import argparse
import json
import pathlib
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax, random
from jax.scipy.stats import norm

import jaxsmooth as js
from benchmarks import training
from benchmarks.common import peak_gigabytes, timed


def chorales(folder: str) -> dict[str, list[np.ndarray]]:
    """Piano rolls `[T, 88]`, under "train", "valid" and "test"."""
    songs = json.loads((pathlib.Path(folder) / "chorales.json").read_text())
    keys = np.arange(21, 109)
    return {
        part: [np.array([np.isin(keys, notes) for notes in song], "f") for song in songs[part]]
        for part in songs
    }


def deep_markov(
    songs: list[np.ndarray], states: int, hidden: int, is_bounded: bool
) -> tuple[js.Model, Any]:
    """A gated transition with a learnt scale, and a network of notes; and its start.

    Unless it `is_bounded`, its mean and scale are those of Pyro's example, which have no bound.
    """
    rng, share = np.random.default_rng(0), np.concatenate(songs).mean(0) + 1e-4

    def layer(inputs: int, outputs: int, gain: float = 1) -> list[np.ndarray]:
        return [
            gain * rng.normal(size=(inputs, outputs)).astype("f") / inputs**0.5,
            np.zeros(outputs, "f"),
        ]

    def apply(weights: Any, x: Any) -> Any:
        return x @ weights[0] + weights[1]

    def law(x: Any, p: Any) -> tuple[Any, Any]:
        inner = (jnp.tanh if is_bounded else jax.nn.relu)(apply(p["hidden"], x))
        gate = jax.nn.sigmoid(apply(p["gate"], inner))
        if not is_bounded:
            proposed = apply(p["mean"], inner)
            scale = jax.nn.softplus(apply(p["spread"], jax.nn.relu(proposed)))
            return (1 - gate) * apply(p["linear"], x) + gate * proposed, scale
        return (1 - gate) * x + gate * apply(p["mean"], inner), 0.2 + 1.3 * jax.nn.sigmoid(
            apply(p["scale"], inner)
        )

    def move(key: Any, x: Any, p: Any, u: Any) -> Any:
        mean, scale = law(x, p)
        return mean + scale * random.normal(key, x.shape)

    def log_notes(y: Any, x: Any, p: Any, u: Any) -> Any:
        logits = apply(p["notes"], jnp.tanh(apply(p["features"], x)))
        return (y * logits - jax.nn.softplus(logits)).sum()

    start = {
        name: layer(hidden, states, gain)
        for name, gain in [("gate", 0.3), ("mean", 0.3), ("scale", 0.1)]
    }
    start |= {
        "hidden": layer(states, hidden),
        "features": layer(states, hidden),
        "notes": layer(hidden, 88),
    }
    if not is_bounded:
        del start["scale"]
        start |= {
            "spread": layer(states, states),
            "linear": [np.eye(states, dtype="f"), np.zeros(states, "f")],
        }
    start["notes"][1] = np.log(share / (1 - share)).astype("f")
    model = js.Model(
        lambda key, p: random.normal(key, (states,)),
        move,
        log_notes,
        lambda x_next, x, p, u: norm.logpdf(x_next, *law(x, p)).sum(),
        log_initial=lambda x, p: norm.logpdf(x).sum(),
    )
    return model, start


def held_out(model: js.Model, params: Any, songs: list[np.ndarray], size: int = 4000) -> float:
    """The log-likelihood of a row, by one plain bootstrap filter through all songs. It errs low."""
    ys, opens = np.concatenate(songs), np.concatenate([np.arange(len(song)) == 0 for song in songs])
    fresh = jax.vmap(lambda key: model.sample_initial(key, params))(
        random.split(random.key(0), size)
    )

    def row(x: Any, given: Any) -> Any:
        y, is_first, key = given
        first, second = random.split(key)
        x = jax.vmap(lambda k, x: model.sample_transition(k, x, params, None))(
            random.split(first, size), jnp.where(is_first, fresh, x)
        )
        logs = jax.vmap(lambda x: model.log_observation(y, x, params, None))(x)
        logs = jnp.nan_to_num(logs, nan=-1e30, neginf=-1e30)  # Unstable particles overflow.
        chosen = jnp.searchsorted(
            jnp.cumsum(jax.nn.softmax(logs)), (jnp.arange(size) + random.uniform(second)) / size
        )
        return x[chosen.clip(0, size - 1)], jax.nn.logsumexp(logs) - jnp.log(size)

    return float(lax.scan(row, fresh, (ys, opens, random.split(random.key(1), len(ys))))[1].mean())


def step_time(model: js.Model, start: Any, songs: list[np.ndarray]) -> str:
    options = {"batch_size": 16, "progress": False}
    given = random.key(0), model, start, js.panel(songs)
    first = js.fit(*given, num_steps=40, **options)
    short, long = (
        timed(js.fit, *given, num_steps=n, resume=first, **options)[1] for n in (41, 141)
    )
    return f"a step takes {(long - short) / 100:.3f} s, and the process {peak_gigabytes():.1f} GB"


def by_bound(model: js.Model, start: Any, songs: dict[str, Any], given: argparse.Namespace) -> Any:
    """On pieces of 32 rows. Of the parameters at eight times, those that validate best."""
    pieces = np.array([s[i : i + 32] for s in songs["train"] for i in range(0, len(s) - 31, 8)])
    learner = training.by_bound(model, start, pieces, given.particles, given.rate)
    found = [training.within(given.bound / 8, learner)[0] for _ in range(8)]
    heights = [held_out(model, params, songs["valid"], 1024) for params in found]
    print(f"validation {max(heights):.3f}")
    return found[np.argmax(heights)]


def main(given: argparse.Namespace) -> None:
    began, songs = time.perf_counter(), chorales(given.folder)
    model, start = deep_markov(songs["train"], given.states, given.hidden, given.bounded)
    if given.step:
        print(step_time(model, start, songs["train"]))
        return
    if given.bound:
        params = by_bound(model, start, songs, given)
    else:
        fitted = js.fit(
            random.key(0),
            model,
            start,
            js.panel(songs["train"]),
            batch_size=16,
            validation=js.panel(songs["valid"]),
            num_steps=given.steps,
            log_prior=lambda p: -given.penalty * sum((w**2).sum() for w, _ in p.values()) / 2,
            optimizer=optax.adamw(given.rate, weight_decay=0.05),
        )
        params, record = fitted.params, fitted.minibatches
        print(f"{record.num_steps} steps by {record.method}: {record.summary()}")
        print(f"validation every {record.validation_steps[0]} steps: {record.validation.round(2)}")
    seconds = time.perf_counter() - began
    print(f"{seconds:.0f} s; test {held_out(model, params, songs['test']):.3f} a row")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="with chorales.json, from czhuang/JSB-Chorales-dataset")
    parser.add_argument("--states", type=int, default=16)
    parser.add_argument("--hidden", type=int, default=128)
    parser.add_argument("--steps", type=int, help="at most this many")
    parser.add_argument("--penalty", type=float, default=8, help="the precision of each weight")
    parser.add_argument("--rate", type=float, default=0.008, help="of Adam, or AdamW if no bound")
    parser.add_argument("--bounded", action="store_true", help="bound the transition")
    parser.add_argument("--step", action="store_true", help="time one step")
    parser.add_argument("--bound", type=float, metavar="SECONDS")
    parser.add_argument("--particles", type=int, default=16, help="of the bound")
    main(parser.parse_args())
