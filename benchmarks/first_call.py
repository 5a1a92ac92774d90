"""The first and the second call on the Nile, in a fresh process on one core, with no settings.

A third has new functions that compute the same, as when a notebook's cell is run again. Then all
three are timed in a second process that finds the first one's persistent cache. To time another
version beside it, run this file by its path with that version first on `PYTHONPATH`.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time


def measure() -> dict[str, object]:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    import jax
    import matplotlib

    import jaxsmooth as js

    matplotlib.use("Agg")
    built, times = [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, seconds, **_: (
            built.append(seconds) if name.endswith("backend_compile_duration") else None
        )
    )
    params = {"level_variance": 1461.0, "observation_variance": 15110.0}
    model = js.models.local_level(1000, 500)
    rebuilt = js.Model(*(functools.partial(x) if callable(x) else x for x in model))
    for seed, given in enumerate([model, model, rebuilt]):
        start = time.perf_counter()
        result = js.smooth(
            jax.random.key(seed), given, params, js.datasets.nile()[1], progress=False
        )
        times.append(round(time.perf_counter() - start, 2))
    (
        result.to_frame(),
        js.plot.states(result),
        js.plot.meeting_times(result),
        js.plot.tv_bound(result),
    )
    return {
        "seconds": times,
        "programs": len(built),
        "seconds compiling or loading": round(sum(built), 1),
    }


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure()), flush=True)
    else:
        with tempfile.TemporaryDirectory() as folder:
            cache = {
                "JAX_COMPILATION_CACHE_DIR": folder,
                "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            }
            for label in ("An empty cache", "A full cache"):
                print(label, end=": ", flush=True)
                subprocess.run(
                    [sys.executable, __file__, "measure"], env=os.environ | cache, check=True
                )
