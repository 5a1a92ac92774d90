"""`load`."""

import os
from typing import Any

from jaxsmooth.filtering import filtered
from jaxsmooth.mle import fits, result, storage
from jaxsmooth.results import files
from jaxsmooth.results.storage import estimate_from
from jaxsmooth.toolbox.trees import Tree


def load(path: str | os.PathLike[str], *, like: Tree = None) -> Any:
    """Read a result that `save` or a checkpoint wrote. No code in the file is run.

    Dicts, lists and tuples come back as they were. Any other container, such as a named tuple,
    comes back as an ordered dict, unless `like` gives a tree with the structure of a result's
    `mean` or a fit's `params`. Without float64 enabled, float64 estimates stay NumPy arrays so that
    no digit is lost.
    """
    kinds = files, storage, filtered, fits
    content = files.read(path, {kind.FORMAT: kind.VERSION for kind in kinds})
    if content["format"] == files.FORMAT:
        return estimate_from(content, path, like)
    if content["format"] == filtered.FORMAT:
        with files.blamed(path):
            run = filtered.filtered_from(content)
        return filtered.restructured(run, like)
    read = fits.fits_from if content["format"] == fits.FORMAT else result.fit_from
    with files.blamed(path):
        fitted = read(content, None)
    return fitted if like is None else read(content, like)
