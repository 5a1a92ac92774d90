"""Calls made inside `jax.set_mesh`, or on arrays that are sharded over a mesh."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend import keys, versions
from jaxsmooth.toolbox.backend.blas import one_blas_thread
from jaxsmooth.toolbox.backend.keys import is_key
from jaxsmooth.toolbox.backend.platforms import full_precision
from jaxsmooth.toolbox.trees import Tree

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def apart_from_meshes(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Let a public function ignore any mesh but its own `mesh=`, whose axes it never names.

    Its products, and the model's, are at full precision unless the user has asked for less. From
    Python, BLAS has one thread until it returns.
    """

    @functools.wraps(function)
    def wrapped(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        if versions.is_tracing():
            with full_precision():
                return _with_automatic_axes(function, arguments, options)
        with versions.no_mesh(), full_precision(), one_blas_thread():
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


def _with_automatic_axes(function: Callable[..., Tree], arguments: Tree, options: Tree) -> Tree:
    """Under a transformation, leave to the compiler how all inside is sharded."""
    leaves = jax.tree.leaves((arguments, options))
    meshes = [jax.sharding.get_abstract_mesh(), *map(_mesh_of, leaves)]
    mesh = next((m for m in meshes if m is not None and m.explicit_axes), None)
    if mesh is None:
        return function(*arguments, **options)
    arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

    def inside(arrays: dict[int, Any]) -> Tree:
        given, named = trees.like(
            (arguments, options), [arrays.get(i, leaf) for i, leaf in enumerate(leaves)]
        )
        return jax.tree.map(jnp.asarray, function(*given, **named))

    @jax.jit  # Under a bare vmap, only the arguments of a jit can name the mesh's devices.
    def automatic(arrays: dict[int, Any]) -> Tree:
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(inside, out_sharding=PartitionSpec())(arrays)

    return automatic(arrays)


def _mesh_of(leaf: Any) -> Any:
    # The axis of a vmap is hidden from its tracer, but not from the value within.
    while isinstance(getattr(leaf, "val", None), jax.Array) and hasattr(leaf, "batch_dim"):
        leaf = leaf.val
    return jax.typeof(leaf).sharding.mesh if isinstance(leaf, jax.Array) else None


def _gathered(tree: Tree) -> Tree:
    def on_mesh(leaf: Any) -> bool:
        return isinstance(leaf, jax.Array) and hasattr(getattr(leaf, "sharding", None), "mesh")

    def gather(leaf: Any) -> Any:
        if is_key(leaf):
            return keys.from_words(np.asarray(keys.to_words(leaf)), jax.random.key_impl(leaf))
        return leaf.item() if leaf.weak_type and not leaf.ndim else np.asarray(leaf)

    if not any(map(on_mesh, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: gather(leaf) if on_mesh(leaf) else leaf, tree)
