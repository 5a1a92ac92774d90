"""Data that ship with the package."""

from importlib import resources

import numpy as np

__all__ = ["influenza", "nile"]


def nile() -> tuple[np.ndarray, np.ndarray]:
    """`(years, volumes)`: the Nile's annual flow at Aswan, 1871-1970, in 1e8 cubic metres.

    From Cobb (1978), Biometrika 65; public domain, by way of the statsmodels package.
    """
    with resources.files(__name__).joinpath("nile.csv").open() as file:
        years, volumes = np.loadtxt(file, delimiter=",", skiprows=1, unpack=True)
    return years.astype(int), volumes


def influenza() -> tuple[np.ndarray, np.ndarray]:
    """`(days, in_bed)`: boys confined to bed by influenza on 14 days, in a boarding school of 763.

    From "Influenza in a boarding school", British Medical Journal, 4 March 1978.
    """
    in_bed = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
    return np.arange(1, len(in_bed) + 1), in_bed
