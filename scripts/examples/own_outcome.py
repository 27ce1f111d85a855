"""An outcome of your own: compare the arms on values that are capped at a quantile."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

import transfer_itr as itr


class Winsorized(itr.Outcome):
    """The recorded values, capped at a quantile of all arms together."""

    is_direct = False  # Its mean is not that of the recorded values.

    def __init__(self, recorded: ArrayLike, name: str, quantile: float = 0.9):
        super().__init__(recorded, name)
        self.quantile = quantile

    @property
    def words(self) -> str:
        """What its mean is called in a summary or a report."""
        return f"the mean {self.name}, capped at the {self.quantile:g} quantile"

    def numbers(self, arm: NDArray, adjusters: Callable[[], NDArray]) -> NDArray:
        """Return one number per row."""
        return np.minimum(self.recorded, np.quantile(self.recorded, self.quantile))


if __name__ == "__main__":
    data = itr.load_nsw_cps()
    dollars = np.expm1(data.outcome)
    for outcome in itr.Outcome(dollars, "earnings"), Winsorized(dollars, "earnings"):
        study = itr.Study(data.X, data.treatment, outcome)
        effect = itr.estimate_value("all", study).gains.loc["treat none"]
        print(f"Effect on {outcome.words}: {effect.gain:.0f} (SE {effect.std_error:.0f})")
