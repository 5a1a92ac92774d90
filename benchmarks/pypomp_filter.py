"""pypomp's filter on Dacca, or on a town's measles. Other benchmarks run it in its own Python."""

import json
import sys
import time

import jax
import numpy as np
import pypomp
from pypomp.models import UKMeasles

PARTICLES = 5000
THEIR_NAMES = {"sigma_se": "sigmaSE", "S0": "S_0", "E0": "E_0", "I0": "I_0"}


def measles(town: str, ours: dict) -> pypomp.Pomp:
    theta = {THEIR_NAMES.get(name, name): value for name, value in ours.items()}
    theta |= {"mu": 0.02, "R_0": 1 - ours["S0"] - ours["E0"] - ours["I0"]}
    return UKMeasles.pomp(town.title(), pypomp.PompParameters(theta), model="001", clean=True)


if __name__ == "__main__":
    town, count = sys.argv[1], int(sys.argv[2])
    model = pypomp.models.dacca() if town == "dacca" else measles(town, json.loads(sys.argv[3]))
    values, seconds = [], []
    for seed in range(count):
        began = time.perf_counter()
        model.pfilter(J=PARTICLES, key=jax.random.key(seed))
        values.append(float(np.ravel(model.results_history[-1].logLiks)[0]))
        seconds.append(time.perf_counter() - began)
    print(json.dumps([values, float(np.median(seconds[1:]))]))
