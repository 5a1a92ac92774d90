"""Reading a stored result, of any format version."""

import dataclasses
import os
from typing import Any

import jax
import numpy as np

from jaxsmooth.mcmc.kernels.guided import GuidedBlocks
from jaxsmooth.model.bind import to_parameters
from jaxsmooth.results import files
from jaxsmooth.results.estimate import STORED_ARRAYS, Estimate, Evidence, Identity, Record
from jaxsmooth.results.labels import Labels
from jaxsmooth.results.signed_paths import SignedPaths
from jaxsmooth.runtime.ledger import Moments
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree

_VALUES = ("mean", "stderr", "estimates", "signed_values")


def load(path: str | os.PathLike[str]) -> Estimate:
    return estimate_from(files.read(path, {files.FORMAT: files.VERSION}), path, None)


def estimate_from(content: dict[str, Any], path: str | os.PathLike[str], like: Tree) -> Estimate:
    with files.blamed(path):
        result = _from_content(content)
    if content["version"] <= 3 and _was_rounded_down(result):
        result = _from_signed_paths(result)
    return result if like is None else _restructured(result, jax.tree.structure(like))


def _from_content(content: dict[str, Any]) -> Estimate:
    """Each version only adds to the one before, and what it adds has defaults."""
    record, signed = content["record"], content["signed_paths"]
    evidence = content.get("evidence")
    if record is not None:
        identity, moments = Identity.from_stored(record["identity"]), Moments(**record["moments"])
        record = Record(
            identity, record["request"], record["streams"], moments, record.get("is_exact", False)
        )
    return Estimate(
        **{name: trees.to_device(content[name]) for name in STORED_ARRAYS},
        **{name: content[name] for name in ("k", "m", "lag")},
        signed_paths=signed and SignedPaths(**signed),
        kernel=files.kernel_from(content),
        record=record,
        labels=Labels(*content["labels"]),
        holds_states=content["holds_states"],
        signed_values=content.get("signed_values"),
        caveats=content.get("caveats", 0),
        observations=content.get("observations"),
        evidence=evidence and Evidence(**evidence | {"others": to_parameters(evidence["others"])}),
    )


def _was_rounded_down(result: Estimate) -> bool:
    paths = jax.tree.leaves(result.signed_paths and result.signed_paths.paths)
    has_integers = any(leaf.dtype.kind != "f" for leaf in paths)
    return isinstance(result.kernel, GuidedBlocks) and result.holds_states and has_integers


def _from_signed_paths(result: Estimate) -> Estimate:
    """The release that wrote this rounded each replicate's mean down. Its paths are sound."""
    assert result.signed_paths is not None
    paths, weights = result.signed_paths
    estimates = jax.tree.map(lambda x: np.einsum("rk,rk...->r...", weights, x * 1.0), paths)
    mended = result.with_estimates(jax.tree.map(lambda x: x.astype(weights.dtype), estimates))
    rows = np.tile(trees.ravel_rows(estimates, 1), (2, 1, 1))
    moments = Moments(len(weights), rows.mean(1), len(weights) * rows.var(1))
    record = result.record and result.record._replace(moments=moments)
    return dataclasses.replace(mended, record=record, holds_states=True)


def _restructured(result: Estimate, structure: Any) -> Estimate:
    def rebuild(tree: Tree) -> Tree:
        leaves = jax.tree.leaves(tree)
        if tree is not None and len(leaves) != structure.num_leaves:
            raise ValueError(f"like has {structure.num_leaves} leaves, but mean has {len(leaves)}.")
        return None if tree is None else structure.unflatten(leaves)

    changes = {name: rebuild(getattr(result, name)) for name in _VALUES}
    if result.holds_states and (signed := result.signed_paths):
        changes["signed_paths"] = signed._replace(paths=rebuild(signed.paths))
    return dataclasses.replace(result, **changes)
