"""What the search for a guide showed, as plain numbers for a plan."""

from typing import NamedTuple

from jaxsmooth.guides.guide import Diagnostic


class Diagnosis(NamedTuple):
    """Of the worst series, which `where` names. `wait` is the usual steps between resamplings.

    `troubled` rows have a defensive weight of their own. `needs_rare`: the data call for a rare
    outcome. `block` is the steps that a block should have, or zero if whole filters are better.
    Unless it `is_known`, the guide is traced, and these are only what is usual.
    """

    diagnostic: Diagnostic = Diagnostic.NONE
    where: str = ""
    scaled_variance: float = 0.0
    wait: float = 1.0
    block: float = 0.0
    troubled: int = 0
    needs_rare: bool = False
    is_known: bool = True
    panel_variance: float = 0.0

    @property
    def of_panel(self) -> "Diagnosis":
        """For one likelihood of all the series, whose scaled variances add."""
        return self._replace(scaled_variance=self.panel_variance)

    @property
    def reason(self) -> str:
        return self.where + self.diagnostic.reason
