"""The chains' own draws, for ArviZ."""

import inspect
import warnings
from typing import Any

import jax
import numpy as np

from jaxsmooth.mcmc.atoms import plain_count
from jaxsmooth.results.labels import Labels
from jaxsmooth.results.signed_paths import SignedPaths
from jaxsmooth.toolbox import trees

_NOTE = (
    "Each chain is one replicate's draws after its burn-in, with no bias correction. The unbiased "
    "means and their errors are those of the jaxsmooth result."
)


def convert(signed: SignedPaths, labels: Labels, iterations: int) -> Any:
    """Slots repeat an iteration if there are fewer of those, and ArviZ should see each once."""
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from None
    plain = plain_count(signed.weights.shape[1])
    slots = np.unique(np.arange(iterations) * plain // iterations)
    draws = trees.row(trees.on_host(signed.paths), (slice(None), slots))
    params, path = (draws["params"], draws["path"]) if labels.joint else (None, draws)
    coords: dict[str, Any] = {"time": np.arange(1, labels.num_steps + 1)}
    if len(labels.levels) == 1:
        index = labels.to_index()
        coords["time"] = index.to_timestamp() if hasattr(index, "to_timestamp") else index
        coords["time"] = coords["time"].rename("time")
    if labels.series:
        coords["series"] = list(labels.names)
    axes = ["series"] * bool(labels.series) + ["time"]
    variables: dict[str, Any] = {}
    dims = {}

    def unused(name: str, prefix: str) -> str:
        taken = name in variables or name in coords or name in ("chain", "draw")
        return unused(f"{prefix}_{name}", prefix) if taken else name

    for place, leaf in jax.tree.leaves_with_path(params):
        if (leaf != leaf[:1, :1]).any():
            variables[name := unused(trees.path_name(place) or "params", "param")] = leaf
            if trees.path_name(place) in dict(labels.own):
                dims[name] = ["series"]
    for place, leaf in jax.tree.leaves_with_path(path):
        name = unused(trees.path_name(place) or "x", "state")
        variables[name] = leaf[(slice(None),) * (1 + len(axes)) + (slice(1, None),)]
        dims[name] = list(axes)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*chain.*draw")  # There are more chains than draws.
        if "posterior" in inspect.signature(arviz.from_dict).parameters:  # Before version 1.
            found = arviz.from_dict(posterior=variables, coords=coords, dims=dims)
        else:
            found = arviz.from_dict({"posterior": variables}, coords=coords, dims=dims)
    found["posterior"].attrs.update(inference_library="jaxsmooth", note=_NOTE)
    return found
