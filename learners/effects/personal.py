"""`EffectModel`: each person's expected effect, with an interval."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from itr_core.checks import Array, check_number
from itr_core.data.arms import arm_positions
from itr_core.data.columns import Column
from itr_core.data.covariates import Encoding, Sample, Table
from itr_core.data.region import Region
from itr_core.data.study_data import StudyData
from itr_core.errors import OptionError, listing
from itr_core.files import write_atomically
from itr_core.message import option
from learners.effects.average import EffectAverage
from learners.effects.features import Surface
from learners.effects.file import (
    FILE,
    FORMAT,
    PLAIN,
    WITH_EXTERNAL,
    external_entry,
    read_external,
    read_root,
    read_surface,
    root_entry,
    surface_entry,
)
from learners.effects.proposed import ExternalScores
from learners.rules.entries import (
    arm_entry,
    column_entries,
    read_columns,
    read_region,
    region_entry,
    take_field,
)
from learners.rules.ranges import coarse_ranges, outside, warn_if_outside

LEVEL = 0.95
# The posterior takes the risk score as known and holds only the likeliest shapes, so it is a little
# too sure. With this factor its intervals cover about 95% of people in the development trials.
_WIDENED = 1.15


@dataclass(frozen=True, repr=False)
class EffectModel:
    """The posterior of how the effect varies, as plain data that holds no one's row.

    Attributes
    ----------
    arms : tuple
        The arms' labels, control first.
    measure : str
        What the effect is on.
    """

    surface: Surface
    root: Array  # Lower triangular; times its transpose, the covariance of the coefficients.
    degrees: float
    encoding: Encoding
    arms: tuple[object, ...]
    measure: str
    is_share: bool
    ranges: dict[str, tuple[float, float]]
    region: Region | None
    rule_digest: int | None = None  # The training digest of the rule that it goes with.
    external: ExternalScores | None = None

    @classmethod
    def of(cls, average: EffectAverage, study: StudyData) -> EffectModel:
        """Keep what predicting needs of an average that was fitted to be published."""
        surface, covariance = average.posterior()
        values, vectors = np.linalg.eigh(covariance)
        root = np.linalg.qr(
            _WIDENED * (vectors * np.sqrt(values.clip(0))).T,
        ).R.T
        return cls(
            surface,
            root,
            max((study.design.n_clusters or len(study)) - len(study.arms), 1),
            study.trial.encoding,
            study.arms,
            study.measured.words,
            study.measured.is_share,
            coarse_ranges(study.trial),
            study.region,
            external=None if study.external is None else study.external.scores,
        )

    def predict(self, X: Table, arm: object = None) -> pd.DataFrame:
        """Return each person's expected effect against the control, with a 95% interval.

        The intervals come from the model. They hold the true effect less often for people whose
        effect is unusual, and where it has a shape that the trial is too small to show.

        Parameters
        ----------
        X : DataFrame or array
            Every covariate of the study, as it was given there.
        arm : label, optional
            The arm to compare with the control; needed if there are more than two.

        Returns
        -------
        DataFrame
            ``effect``, ``low`` and ``high``, in the outcome's units and before any cost, so a
            benefit is negative if lower is better. ``outside`` marks someone who lies outside the
            trial's range or the covered region, for whom these are an extrapolation.
        """
        sample, position = self.encoding.read(X, "the data to score"), self._position(arm)
        if not isinstance(X, Sample):
            warn_if_outside(sample, self.ranges)
        shares = np.zeros((len(sample), len(self.arms)))
        shares[:, [0, position]] = -1, 1
        blocks = [
            (effect, np.linalg.norm(gradient @ self.root, axis=1))
            for effect, gradient in self.surface.contrasts(self._predictors(sample), shares)
        ]
        effect, error = np.concatenate(blocks, axis=1)
        half, most = error * stdtrit(self.degrees, (1 + LEVEL) / 2), 1 if self.is_share else np.inf
        figures = {"effect": effect, "low": effect - half, "high": effect + half}
        table = pd.DataFrame(figures, sample.index).clip(-most, most)  # As a difference of shares.
        return table.assign(outside=self._outside(sample))

    def _predictors(self, sample: Sample) -> Array:
        design = sample.design()
        return design if self.external is None else np.c_[design, self.external(design)]

    def _position(self, arm: object) -> int:
        if arm is None and len(self.arms) == 2:
            return 1
        position = 0 if arm is None else arm_positions([arm], self.arms, option("arm"))[0]
        if not position:
            raise OptionError(
                f"An effect is against the control, {self.arms[0]!r}. Give one of "
                f"{listing(self.arms[1:])} as " + option("arm") + "."
            )
        return position

    def _outside(self, sample: Sample) -> Array:
        marks = [np.zeros(len(sample), dtype=bool), *outside(sample, self.ranges, 0.0).values()]
        return np.any(marks if self.region is None else [*marks, ~self.region.holds(sample)], 0)

    def mean_contrast(self, sample: Sample, shares: Array) -> tuple[float, float]:
        """Return the posterior mean and standard deviation of a sum of contrasts of the arms."""
        total = self.surface.total_contrast(self._predictors(sample), shares)
        return float(total[0]), float(np.linalg.norm(total[1:] @ self.root))

    def restated(self, restate: Callable[[Column], Column]) -> EffectModel:
        """Return the same model for tables whose columns are named or transformed otherwise."""
        encoding = self.encoding.restated(restate)
        names = dict(zip(self.encoding.names, encoding.names, strict=True))
        ranges = {names[name]: ends for name, ends in self.ranges.items()}
        region = self.region and self.region.restated(restate)
        return replace(self, encoding=encoding, ranges=ranges, region=region)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as versioned JSON, for `load_effects`.

        Parameters
        ----------
        path : str or path
            The file to write; any earlier one is replaced in one step.
        """
        write_atomically({Path(path): self.to_bytes()})

    def to_bytes(self) -> bytes:
        """Return the contents of the model's file, a field to a line."""
        document = {
            "format": FORMAT,
            "version": PLAIN if self.external is None else WITH_EXTERNAL,
            "measure": self.measure,
            "is_share": self.is_share,
            "arms": [arm_entry(arm) for arm in self.arms],
            "covariates": column_entries(self.encoding, None, self.ranges),
            "by_name": self.encoding.named,
            "region": self.region and region_entry(self.region),
            "rule_digest": None if self.rule_digest is None else f"{self.rule_digest:016x}",
            "degrees_of_freedom": self.degrees,
            **surface_entry(self.surface),
            "covariance_root": root_entry(self.root),
            **({} if self.external is None else {"external": external_entry(self.external)}),
        }
        lines = (
            f'  "{name}": {json.dumps(value, ensure_ascii=False, allow_nan=False)}'
            for name, value in document.items()
        )
        return ("{\n" + ",\n".join(lines) + "\n}\n").encode()

    def __repr__(self) -> str:
        return f"EffectModel(on {self.measure}, from {listing(self.encoding.sources)})"


def load_effects(path: str | PathLike[str]) -> EffectModel:
    """Read the model of a person's effect that ``transfer-itr fit`` or its ``save`` wrote.

    No code in the file is run.

    Parameters
    ----------
    path : str or path
        The file to read.

    Returns
    -------
    EffectModel
        Its ``predict`` gives what ``predict_effect`` gave.
    """
    document = FILE.read(path)
    try:
        named, arms = take_field(document, "by_name", bool), take_field(document, "arms", list)
        columns = read_columns(take_field(document, "covariates", list), named, None)
        region = take_field(document, "region", dict | None)
        digest = take_field(document, "rule_digest", str | None)
        size, external = len(columns.encoding.features), None
        if document["version"] == WITH_EXTERNAL:
            external = read_external(take_field(document, "external", dict), size)
            size += len(external.columns)
        surface = read_surface(document, size, len(arms))
        return EffectModel(
            surface,
            read_root(document, len(surface.coef)),
            check_number("degrees_of_freedom", take_field(document, "degrees_of_freedom"), 1),
            columns.encoding,
            tuple(arms),
            take_field(document, "measure", str),
            take_field(document, "is_share", bool),
            columns.ranges,
            None if region is None else read_region(region, named),
            None if digest is None else int(digest, 16),
            external,
        )
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
