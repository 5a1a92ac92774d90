"""Sharing work between the processes of a mesh.

A collective gives up if its members come seconds apart, and hosts may finish hours apart. So they
wait for one another through the store of `jax.distributed`, where each also shows that it lives.
"""

import contextlib
import io
import itertools
import threading
import time
from typing import Any, Self

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from jaxsmooth.backend import versions
from jaxsmooth.helpers import archive
from jaxsmooth.helpers.trees import Tree

_BEAT_SECONDS = 1.0
# Under the 100 s of silence after which JAX itself ends every process.
SILENCE_SECONDS = 75.0


class HostLostError(Exception):
    """Another process died, or left the call."""


class Hosts:
    """The processes that make one call together. Without such a mesh, it is this one alone."""

    def __init__(self, mesh: Mesh | None):
        self.shared = spans_hosts(mesh)
        self._arrivals, self._arrived = 0, dict[int, int]()
        self._lost: str | None = None
        self._leaving = threading.Event()

    def __enter__(self) -> Self:
        if self.shared:
            self._store, own = versions.shared_store(), f"jaxsmooth/calls/{jax.process_index()}/"
            call = len(self._store.key_value_dir_get(own))
            self._store.key_value_set(f"{own}{call}", "made")
            self._folder = f"jaxsmooth/beats/{call}/"
            self._watcher = threading.Thread(target=self._watch, daemon=True)
            self._watcher.start()
        return self

    def __exit__(self, *_: Any) -> None:
        if self.shared:
            self._leaving.set()
            self._watcher.join(10 * _BEAT_SECONDS)

    def check(self) -> None:
        """Raise if another host is lost."""
        if self._lost:
            raise HostLostError(self._lost)

    def exchange(self, tree: Tree) -> list[Tree]:
        """Every process's tree, once all have come, however long that takes."""
        if not self.shared:
            return [tree]
        self._arrivals += 1
        while sum(n >= self._arrivals for n in list(self._arrived.values())) < jax.process_count():
            self.check()
            time.sleep(_BEAT_SECONDS / 10)
        return _gather(tree)

    def _watch(self) -> None:
        heard: dict[int, tuple[str, float]] = {}
        try:
            for beat in itertools.count():
                self._publish(str(beat))
                for name, text in self._store.key_value_dir_get(self._folder):
                    host, (sign, arrivals) = int(name.rpartition("/")[2]), text.split()
                    self._arrived[host] = int(arrivals)
                    if host not in heard or heard[host][0] != sign:
                        heard[host] = sign, time.monotonic()
                    if sign == "left":
                        self._lost = f"process {host} left the call"
                    elif time.monotonic() - heard[host][1] > SILENCE_SECONDS:
                        self._lost = f"process {host} has been silent for {SILENCE_SECONDS:.0f} s"
                if self._leaving.wait(_BEAT_SECONDS):
                    break
        except RuntimeError:
            self._lost = "the coordinator, process 0, does not answer"
        with contextlib.suppress(RuntimeError):
            self._publish("left")

    def _publish(self, sign: str) -> None:
        name = f"{self._folder}{jax.process_index()}"
        self._store.key_value_set(name, f"{sign} {self._arrivals}", allow_overwrite=True)


def spans_hosts(mesh: Mesh | None) -> bool:
    """Whether other processes take part."""
    if mesh is None or not mesh.is_multi_process:
        return False
    if len({device.process_index for device in mesh.devices.flat}) != jax.process_count():
        raise ValueError("A mesh that spans hosts must hold a device of every process.")
    return True


def own_share(indices: np.ndarray, mesh: Mesh | None) -> np.ndarray:
    """This process's replicates: the indices are dealt to the devices of the mesh in turn."""
    if mesh is None or not spans_hosts(mesh):
        return indices
    owners = np.array([device.process_index for device in mesh.devices.flat])
    return indices[owners[indices % len(owners)] == jax.process_index()]


def _gather(tree: Tree) -> list[Tree]:
    """The trees may have any shapes, and come back in the plain containers of `archive`."""
    buffer = io.BytesIO()
    archive.write(buffer, tree)
    data = np.frombuffer(buffer.getvalue(), np.uint8)
    sizes = multihost_utils.process_allgather(np.int32(len(data)))
    gathered = multihost_utils.process_allgather(np.pad(data, (0, sizes.max() - len(data))))
    return [
        archive.read(io.BytesIO(row[:n].tobytes())) for row, n in zip(gathered, sizes, strict=True)
    ]
