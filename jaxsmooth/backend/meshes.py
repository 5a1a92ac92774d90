"""Calls made inside `jax.set_mesh`, or on arrays that are sharded over a mesh."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxsmooth.backend import keys, versions
from jaxsmooth.helpers.trees import Tree

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def apart_from_meshes(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Let a public function that is called from Python ignore any mesh but its own `mesh=`."""

    @functools.wraps(function)
    def wrapped(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        if versions.is_tracing():
            return function(*arguments, **options)
        with versions.no_mesh():
            given = map(_gathered, arguments)
            named: Any = {name: _gathered(x) for name, x in options.items()}
            return function(*given, **named)

    return wrapped


def split_over(mesh: Mesh, function: Callable[..., Tree], blocks: Any, *shared: Tree) -> Tree:
    """`function(blocks, *shared)`, with each device taking its share of the leading axis."""
    context = jax.sharding.get_abstract_mesh()
    if context.empty:
        mesh = Mesh(mesh.devices, mesh.axis_names)  # Automatic axes, whatever the user's are.
    elif context.shape_tuple != mesh.abstract_mesh.shape_tuple:
        raise ValueError(
            f"Under jit, mesh= must be the mesh of jax.set_mesh, but they have the axes "
            f"{dict(mesh.shape)} and {dict(context.shape)}. Pass that mesh."
        )
    split = PartitionSpec(mesh.axis_names)
    specs = (split, *[PartitionSpec()] * len(shared))
    return jax.shard_map(
        function,
        mesh=mesh if context.empty else context,
        in_specs=specs,
        out_specs=split,
        check_vma=False,
    )(blocks, *shared)


def with_automatic_axes(function: Callable[..., Tree], *arrays: Tree) -> Tree:
    """`function(*arrays)`, leaving to the compiler how all inside is sharded."""
    context = jax.sharding.get_abstract_mesh()
    meshes = [context, *(_mesh_of(leaf) for leaf in jax.tree.leaves(arrays))]
    mesh = next((m for m in meshes if m is not None and m.explicit_axes), None)
    if mesh is None:
        return function(*arrays)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*arrays)


def _mesh_of(leaf: Any) -> Any:
    return jax.typeof(leaf).sharding.mesh if isinstance(leaf, jax.core.Tracer) else None


def _gathered(tree: Tree) -> Tree:
    def on_mesh(leaf: Any) -> bool:
        return isinstance(leaf, jax.Array) and hasattr(getattr(leaf, "sharding", None), "mesh")

    def gather(leaf: Any) -> Any:
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return keys.from_words(np.asarray(keys.to_words(leaf)), jax.random.key_impl(leaf))
        return leaf.item() if leaf.weak_type and not leaf.ndim else np.asarray(leaf)

    if not any(map(on_mesh, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: gather(leaf) if on_mesh(leaf) else leaf, tree)
