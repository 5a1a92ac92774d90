"""Data that ship with the package."""

from importlib import resources
from typing import NamedTuple

import numpy as np

from jaxsmooth.toolbox import arguments

__all__ = ["Measles", "influenza", "measles", "nile"]


class Measles(NamedTuple):
    """The `cases` reported in the week up to each of `dates`, and a town's size in `years`."""

    dates: np.ndarray
    cases: np.ndarray
    years: np.ndarray
    population: np.ndarray
    births: np.ndarray


def nile() -> tuple[np.ndarray, np.ndarray]:
    """`(years, volumes)`: the Nile's annual flow at Aswan, 1871-1970, in 1e8 cubic metres.

    From Cobb (1978), Biometrika 65; public domain, by way of the statsmodels package.
    """
    years, volumes = _columns("nile", float)
    return years.astype(int), volumes


def influenza() -> tuple[np.ndarray, np.ndarray]:
    """`(days, in_bed)`: boys confined to bed by influenza on 14 days, in a boarding school of 763.

    From "Influenza in a boarding school", British Medical Journal, 4 March 1978.
    """
    in_bed = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
    return np.arange(1, len(in_bed) + 1), in_bed


def measles(town: str = "london") -> Measles:
    """Weekly reports of measles, 1950-63, in `"london"` or in `"halesworth"`, where it fades out.

    From He, Ionides and King (2010), J. R. Soc. Interface 7, and Korevaar, Metcalf and Grenfell
    (2020), by way of the pypomp package (MIT licence).
    """
    arguments.one_of("town", town, ("london", "halesworth"))
    dates, cases = _columns(f"{town}_measles", str)
    demography = _columns(f"{town}_demography", int)
    return Measles(dates.astype("datetime64[D]"), cases.astype(int), *demography)


def _columns(name: str, dtype: type) -> np.ndarray:
    with resources.files(__name__).joinpath(f"{name}.csv").open() as file:
        return np.loadtxt(file, dtype, delimiter=",", skiprows=1, unpack=True)
