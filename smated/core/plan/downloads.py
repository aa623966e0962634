"""Only a sender measures a path, so the hub tells the site what it has found of the download's rates."""

import math
from collections.abc import Iterable, Sequence

from smated.core.paths.path import Path
from smated.core.plan.model import Demand

_CHANGE = 0.15  # of a rate; less is not worth a new description
_INTERVAL_SECONDS = 3.0  # between descriptions, at least
_AFTER_LOAD_SECONDS = 30.0  # long enough for an idle tunnel's next review to tell how the load ended


class RateNews:
    """At the hub. Rates move only under load, so an idle tunnel or a call sends nothing for this."""

    def __init__(self) -> None:
        self.rates: dict[str, float] = {}  # as last told: bits a second, by the path's name
        self._told_at = self._loaded_at = -math.inf

    def tell(self, paths: Sequence[Path], demands: Iterable[Demand], now: float) -> bool:
        """Returns whether `rates` has changed."""
        if any(each.sustained or each.overloaded for each in demands):
            self._loaded_at = now
        if now > self._loaded_at + _AFTER_LOAD_SECONDS or now < self._told_at + _INTERVAL_SECONDS:
            return False
        rates = {path.settings.name: float(round(8 * path.rate.capacity)) for path in paths}
        if all(math.isclose(rate, self.rates.get(name, 0), rel_tol=_CHANGE) for name, rate in rates.items()):
            return False
        self.rates, self._told_at = rates, now
        return True
