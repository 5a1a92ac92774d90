"""A switching linear model with 73 parameters, whose first scores are far larger than the rest."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jax.scipy.stats import norm

import jaxsmooth as js


def switching() -> tuple[js.Model, Any, np.ndarray]:
    """Three regimes of two states, seen in ten channels; and a start from principal components."""

    def turn(angle: float) -> np.ndarray:
        return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])

    def begin(key: Any, p: Any) -> Any:
        first, second = random.split(key)
        return {"z": random.randint(first, (), 0, 3), "x": random.normal(second, (2,))}

    def move(key: Any, state: Any, p: Any, u: Any) -> Any:
        first, second = random.split(key)
        z = random.categorical(first, p["logits"][state["z"]])
        return {
            "z": z,
            "x": p["A"][z] @ state["x"]
            + p["b"][z]
            + jnp.exp(p["log_q"][z]) * random.normal(second, (2,)),
        }

    def log_move(new: Any, state: Any, p: Any, u: Any) -> Any:
        z = new["z"]
        step = norm.logpdf(new["x"], p["A"][z] @ state["x"] + p["b"][z], jnp.exp(p["log_q"][z]))
        return jax.nn.log_softmax(p["logits"][state["z"]])[z] + step.sum()

    model = js.Model(
        begin,
        move,
        lambda y, s, p, u: norm.logpdf(y, p["C"] @ s["x"] + p["d"], jnp.exp(p["log_r"])).sum(),
        log_move,
        log_initial=lambda s, p: norm.logpdf(s["x"]).sum() - jnp.log(3),
        sample_observation=lambda key, s, p, u: (
            p["C"] @ s["x"] + p["d"] + jnp.exp(p["log_r"]) * random.normal(key, (10,))
        ),
    )
    rng = np.random.default_rng(0)
    true = {
        "logits": np.log(0.94 * np.eye(3) + 0.02),
        "A": np.stack([0.97 * turn(0.25), 0.97 * turn(-0.35), 0.8 * np.eye(2)]),
        "b": np.array([[0.1, 0], [0, -0.1], [0.3, 0.3]]),
        "log_q": np.log(np.full((3, 2), 0.15)),
        "C": rng.normal(size=(10, 2)),
        "d": rng.normal(size=10),
        "log_r": np.log(np.full(10, 0.5)),
    }
    ys, rng = np.asarray(js.simulate(random.key(0), model, true, 300)[1]), np.random.default_rng(1)
    left, values, right = np.linalg.svd(ys - ys.mean(0), full_matrices=False)
    start = {
        "logits": np.log(0.85 * np.eye(3) + 0.05),
        "A": np.stack([0.9 * turn(angle) for angle in 0.3 * rng.normal(size=3)]),
        "b": 0.1 * rng.normal(size=(3, 2)),
        "log_q": np.log(np.full((3, 2), 0.3)),
        "C": right[:2].T * values[:2] / 300**0.5,
        "d": ys.mean(0),
        "log_r": np.log((ys - ys.mean(0) - left[:, :2] * values[:2] @ right[:2]).std(0)),
    }
    return model, start, ys
