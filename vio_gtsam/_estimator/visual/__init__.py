"""The visual factor families. Each turns fitted tracks into a change of the smoother's graph."""

from typing import Protocol

import numpy as np

from vio_gtsam._estimator.fitting import TrackFit
from vio_gtsam._estimator.kept import KeptLandmarks
from vio_gtsam._estimator.smoother import GraphChange
from vio_gtsam._estimator.visual.batched import BatchedFamily
from vio_gtsam._estimator.visual.per_observation import (
    PerObservationFamily,
    gtsam_model,
    vins_model,
)
from vio_gtsam._estimator.window import Window


class VisualFamily(Protocol):
    def change(self, fit: TrackFit, leaving: list[int]) -> tuple[GraphChange, np.ndarray]:
        """Factors for the usable tracks while the keyframes in the `leaving` slots expire.

        Tracks that touch those go into lasting factors, for the smoother to marginalise; the mask
        (L,) of tracks so spent is returned too. All others go into passing factors.
        """


def visual_family(window: Window, kept: KeptLandmarks) -> VisualFamily:
    name = window.settings.factors.visual
    if name == "vins_batched":
        return BatchedFamily(window, kept)
    return PerObservationFamily(window, vins_model() if name == "vins" else gtsam_model())
