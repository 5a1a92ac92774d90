"""The public names of the package, with the parameters of each."""

import dataclasses
import enum
import inspect

import jaxsmooth as js


def parameters(function):
    """`name kind default` for each parameter; a default that is an object counts by its type."""

    def default(value):
        plain = value is None or isinstance(value, int | float | str)
        return "required" if value is inspect.Parameter.empty else repr(value) if plain else "set"

    found = inspect.signature(function).parameters.values()
    return [f"{p.name} {p.kind.name} {default(p.default)}" for p in found]


def public_interface(module=js, prefix="js"):
    found = {}
    for name in module.__all__:
        value, label = getattr(module, name), f"{prefix}.{name}"
        found[label] = []
        if inspect.ismodule(value):
            found |= public_interface(value, label)
        elif inspect.isclass(value):
            found |= members(value, label)
        elif callable(value):
            found[label] = parameters(value)
    return found


def members(kind, label):
    if issubclass(kind, enum.Enum):
        return {f"{label}.{member.name} = {member.value}": [] for member in kind}
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    names = [name for name in (*fields, *vars(kind)) if not name.startswith("_")]
    found = {f"{label}.{name}": [] for name in names}
    for name in names:
        if inspect.isfunction(method := getattr(kind, name, None)):
            found[f"{label}.{name}"] = parameters(method)
    # Results are made by the library alone, so their constructors are no promise.
    if kind.__name__ not in ("Estimate", "Fit", "Kernel", "ReliabilityWarning"):
        found[label] = parameters(kind)
    return found
