"""Sharing work between the processes of a mesh.

A collective gives up if its members come seconds apart, and hosts may finish hours apart. So they
wait for one another through the store of `jax.distributed`, where each also shows that it lives.
"""

import contextlib
import io
import itertools
import queue
import threading
import time
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from jaxsmooth.toolbox import archive
from jaxsmooth.toolbox.backend import versions
from jaxsmooth.toolbox.trees import Tree

_BEAT_SECONDS = 1.0
# Under the 100 s of silence after which JAX itself ends every process.
SILENCE_SECONDS = 75.0
_PULSES, _VERDICTS, _LEFT = "jaxsmooth/pulses/", "jaxsmooth/verdicts/", "left"


class HostLostError(Exception):
    """Another process died, or left the call."""


def show_life(mesh: Mesh | None) -> None:
    """Start this process's pulse, before any long work. It beats between calls too."""
    if not spans_hosts(mesh):
        return
    store, own = versions.shared_store(), f"{_VERDICTS}{jax.process_index()}/"
    if not store.key_value_dir_get(own):
        store.key_value_set(f"{own}silent", "none")
        threading.Thread(target=_beat, args=(store, f"{own}silent"), name="jaxsmooth").start()


def _beat(store: Any, verdict: str) -> None:
    """Show that this process lives, and note which of the others have not for too long.

    One that has yet to make its first call is late, not lost.
    """
    heard: dict[int, tuple[str, float]] = {}
    with contextlib.suppress(RuntimeError):  # The store is gone, which `Hosts` will find too.
        for beat in itertools.count():
            store.key_value_set(f"{_PULSES}{jax.process_index()}", str(beat), allow_overwrite=True)
            now = time.monotonic()
            for host, sign in _by_host(store, _PULSES).items():
                if host not in heard or heard[host][0] != sign:
                    heard[host] = sign, now
            silent = (host for host, (_, last) in heard.items() if now - last > SILENCE_SECONDS)
            store.key_value_set(verdict, str(next(silent, "none")), allow_overwrite=True)
            threading.main_thread().join(_BEAT_SECONDS)
            if not threading.main_thread().is_alive():
                return


class Hosts:
    """The processes that make one call together. Without such a mesh, it is this one alone."""

    def __init__(self, mesh: Mesh | None):
        self.shared, self._arrivals = spans_hosts(mesh), 0

    def __enter__(self) -> Self:
        if self.shared:
            self._store, own = versions.shared_store(), f"jaxsmooth/calls/{jax.process_index()}/"
            with _coordinator():
                call = len(self._store.key_value_dir_get(own))
                self._store.key_value_set(f"{own}{call}", "made")
            self._folder = f"jaxsmooth/arrivals/{call}/"
        return self

    def __exit__(self, *_: Any) -> None:
        if self.shared:
            with contextlib.suppress(HostLostError):
                self._publish(_LEFT)

    def check(self) -> None:
        """Raise if another host is lost."""
        if self.shared:
            self._arrived()

    def exchange(self, tree: Tree) -> list[Tree]:
        """Every process's tree, once all have come, however long that takes."""
        if not self.shared:
            return [tree]
        self._arrivals += 1
        self._publish(str(self._arrivals))
        while self._arrived() < jax.process_count():
            time.sleep(_BEAT_SECONDS / 10)
        # A host may die after it has come, and a collective then fails or hangs.
        outcome: queue.SimpleQueue = queue.SimpleQueue()
        threading.Thread(target=_gather_into, args=(outcome, tree), daemon=True).start()
        while True:
            with contextlib.suppress(queue.Empty):
                if isinstance(found := outcome.get(timeout=_BEAT_SECONDS), RuntimeError):
                    raise HostLostError("the exchange of results failed") from found
                if isinstance(found, Exception):
                    raise found
                return found
            self._check_pulses()

    def _arrived(self) -> int:
        """How many hosts have come as far as this one."""
        self._check_pulses()
        with _coordinator():
            signs = _by_host(self._store, self._folder)
        if left := [host for host, sign in signs.items() if sign == _LEFT]:
            raise HostLostError(f"process {left[0]} left the call")
        return sum(int(sign) >= self._arrivals for sign in signs.values())

    def _check_pulses(self) -> None:
        with _coordinator():
            verdicts = self._store.key_value_dir_get(f"{_VERDICTS}{jax.process_index()}/")
        if silent := [host for _, host in verdicts if host != "none"]:
            raise HostLostError(f"process {silent[0]} has been silent for {SILENCE_SECONDS:.0f} s")

    def _publish(self, sign: str) -> None:
        with _coordinator():
            name = f"{self._folder}{jax.process_index()}"
            self._store.key_value_set(name, sign, allow_overwrite=True)


@contextlib.contextmanager
def _coordinator() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise HostLostError("the coordinator, process 0, does not answer") from error


def _by_host(store: Any, folder: str) -> dict[int, str]:
    return {int(name.rpartition("/")[2]): text for name, text in store.key_value_dir_get(folder)}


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


def _gather_into(outcome: queue.SimpleQueue, tree: Tree) -> None:
    try:
        outcome.put(_gather(tree))
    except (RuntimeError, ValueError) as error:  # JAX reports a broken connection as either.
        outcome.put(RuntimeError(error))
    except Exception as error:
        outcome.put(error)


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
