"""What the search for a guide showed, as plain numbers for a plan."""

from typing import NamedTuple

from jaxsmooth.guides.guide import Diagnostic


class Diagnosis(NamedTuple):
    """What the guide of the worst series showed.

    Attributes:
        where: words that name that series.
        wait: the usual steps between two resamplings.
        block: the steps that a block should have, or zero if whole filters are better.
        troubled: how many rows have a defensive weight of their own.
        needs_rare: the data call for a rare outcome.
        is_known: if not, the guide is traced, and these numbers are only what is usual.
        panel_variance: the sum of all the series' scaled variances.
        is_cheap: a brief run loses little by the filter of the search, though that may have more
            particles than it needs.
        served_variance: the scaled variance that a panel's filters should be sized for.
        fell_back: a note on any series of a panel that have bootstrap filters instead.
        is_large_panel: its series are so many that no particle is cheap.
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
    is_cheap: bool = False
    served_variance: float | None = None
    fell_back: str | None = None
    is_large_panel: bool = False

    @property
    def of_panel(self) -> "Diagnosis":
        """For one likelihood of all the series, whose scaled variances add."""
        return self._replace(scaled_variance=self.panel_variance, served_variance=None)

    @property
    def has_one_mode(self) -> bool:
        """Whether any doubt is only of the guide's size or shape, and not of where it lies."""
        harmless = Diagnostic.TOO_LARGE, Diagnostic.HEAVY_TAILS, Diagnostic.NO_BETTER
        return self.diagnostic in (Diagnostic.NONE, *harmless)

    @property
    def reason(self) -> str:
        return self.where + self.diagnostic.reason
