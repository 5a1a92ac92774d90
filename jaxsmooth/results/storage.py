"""Reading a stored result, of any format version."""

import dataclasses
import os
from typing import Any

import jax

from jaxsmooth.results import files
from jaxsmooth.results.estimate import STORED_ARRAYS, Estimate, Identity, Record
from jaxsmooth.results.labels import Labels
from jaxsmooth.results.signed_paths import SignedPaths
from jaxsmooth.running.batching.ledger import Moments
from jaxsmooth.toolbox import archive, trees
from jaxsmooth.toolbox.trees import Tree

_VALUES = ("mean", "stderr", "estimates", "signed_values")


def load(path: str | os.PathLike[str], *, like: Tree = None) -> Estimate:
    """Read what `Estimate.save` or a checkpoint wrote. No code in the file is run.

    Dicts, lists and tuples come back as they were. Any other container, such as a named tuple,
    comes back as an ordered dict, unless `like` gives a tree with the structure of `mean`.
    Without float64 enabled, float64 results stay NumPy arrays so that no digit is lost.
    """
    with open(path, "rb") as file:
        try:
            content = archive.read(file)
            if content["format"] != files.FORMAT:
                raise KeyError("format")
            version = content["version"]
            result = None if version > files.VERSION else _from_content(content)
        except Exception as error:
            raise ValueError(
                f"{os.fspath(path)} is damaged, or is not a result saved by jaxsmooth. "
                "Restore it from a copy, or run again."
            ) from error
    if result is None:
        raise ValueError(
            f"{os.fspath(path)} has format version {version}, which is newer than the version "
            f"{files.VERSION} that this jaxsmooth reads. Upgrade jaxsmooth."
        )
    return result if like is None else _restructured(result, jax.tree.structure(like))


def _from_content(content: dict[str, Any]) -> Estimate:
    """Each version only adds to the one before, and what it adds has defaults."""
    record, signed = content["record"], content["signed_paths"]
    if record is not None:
        identity, moments = Identity(**record["identity"]), Moments(**record["moments"])
        record = Record(identity, record["request"], record["streams"], moments)
    return Estimate(
        **{name: trees.to_device(content[name]) for name in STORED_ARRAYS},
        **{name: content[name] for name in ("k", "m", "lag")},
        signed_paths=signed and SignedPaths(**signed),
        kernel=files.kernel_from(content),
        record=record,
        labels=Labels(*content["labels"]),
        holds_states=content["holds_states"],
        signed_values=content.get("signed_values"),
    )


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
