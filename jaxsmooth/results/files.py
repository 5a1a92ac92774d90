"""The container of a stored result, and the kernels in it. `docs/long-runs.md` has the format."""

import contextlib
import dataclasses
import os
import pathlib
import re
import uuid
from collections.abc import Iterator
from typing import Any

from jaxsmooth.mcmc.kernels.cpf import CPF, cpf
from jaxsmooth.mcmc.kernels.guided import Guided, GuidedBlocks, guided
from jaxsmooth.mcmc.kernels.hamiltonian import PathHamiltonian, hamiltonian
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.kernels.many_parameters import Blockwise, Hamiltonian
from jaxsmooth.mcmc.kernels.pimh import PIMH, pimh
from jaxsmooth.model.problem import Problem
from jaxsmooth.toolbox import archive

FORMAT, VERSION = "jaxsmooth.Estimate", 5


@dataclasses.dataclass(frozen=True, eq=False)
class StoredKernel(Kernel):
    """Stands for a user's own kernel in a loaded result, since no code in a file is run."""

    num_particles: int
    description: str

    def __repr__(self) -> str:
        return self.description

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Kernel) and _described(other) == self.description

    def __hash__(self) -> int:
        return hash(self.description)

    def check(self, problem: Problem) -> None:
        raise ValueError(
            f"This result was made with a kernel of your own, {self}, and a file holds only its "
            "description. Pass the kernel itself as kernel=."
        )


_NAMES: dict[type, str] = {CPF: "cpf", PIMH: "pimh", Guided: "guided", GuidedBlocks: "guided"}
_NAMES |= {Hamiltonian: "hamiltonian", PathHamiltonian: "path_hamiltonian"}
_MAKERS: dict[str, Any] = {"cpf": cpf, "pimh": pimh, "guided": guided, "own": StoredKernel}
_MAKERS |= {"path_hamiltonian": hamiltonian}
_MAKERS |= {"hamiltonian": Hamiltonian, "blockwise": lambda **inner: Blockwise(kernel_from(inner))}  # type: ignore[arg-type]


def kernel_entries(kernel: Kernel) -> dict[str, Any]:
    """A kernel as plain values."""
    if isinstance(kernel, Blockwise):
        return {"kernel": "blockwise", "kernel_options": kernel_entries(kernel.filter)}
    if type(kernel) in _NAMES and dataclasses.is_dataclass(kernel):
        return {"kernel": _NAMES[type(kernel)], "kernel_options": dataclasses.asdict(kernel)}
    options = {"num_particles": int(kernel.num_particles), "description": _described(kernel)}
    return {"kernel": "own", "kernel_options": options}


def kernel_from(content: dict[str, Any]) -> Kernel:
    """Undo `kernel_entries`."""
    return _MAKERS[content["kernel"]](**content["kernel_options"])


def read(path: str | os.PathLike[str], versions: dict[str, int]) -> dict[str, Any]:
    """The content of a file in one of these formats, up to its newest version."""
    with open(path, "rb") as file:
        # These come first, since the rest of a newer file may hold what this release cannot read.
        with blamed(path):
            heading = archive.read(file, only=("format", "version"))
            name, version = heading["format"], int(heading["version"])
            if not name.startswith("jaxsmooth."):
                raise KeyError("format")
        if name not in versions:
            raise ValueError(f"{os.fspath(path)} holds a {name}, not a {' or a '.join(versions)}.")
        if version > versions[name]:
            raise ValueError(
                f"{os.fspath(path)} has format version {version}, which is newer than the version "
                f"{versions[name]} that this jaxsmooth reads. Upgrade jaxsmooth."
            )
        file.seek(0)
        with blamed(path):
            return archive.read(file)


@contextlib.contextmanager
def blamed(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise ValueError(
            f"{os.fspath(path)} is damaged, or is not a result saved by jaxsmooth. "
            "Restore it from a copy, or run again."
        ) from error


def write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    """Write beside `path` and then rename, so that a failure leaves any earlier file whole."""
    target = pathlib.Path(path)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "wb") as file:
            archive.write(file, {"format": FORMAT, "version": VERSION} | content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(
            error.errno, f"Cannot save the result: {error.strerror}", str(target)
        ) from None
    finally:
        draft.unlink(missing_ok=True)


def _described(kernel: Kernel) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(kernel))
