"""One residual per keyframe observation and one variable per landmark: the reference families."""

from collections.abc import Callable
from dataclasses import dataclass

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.graph.measurements import Measurements
from vio_gtsam._estimator.graph.variables import Variables
from vio_gtsam._estimator.sensors.vision.sensor import Vision
from vio_gtsam._estimator.sensors.vision.triangulation import TrackFit, exposures
from vio_gtsam._factors import keys
from vio_gtsam._factors.elimination import DEPTH_DAMPING_M
from vio_gtsam._factors.observation import (
    ObservationFactors,
    Observations,
    PairResidual,
    vins_visual_residual,
)

_MIN_INVERSE_DEPTH = 0.01  # both residuals divide by it


@dataclass(frozen=True)
class LandmarkModel:
    """A landmark is `size` numbers, anchored at its first view. The last is inverse depth."""

    size: int
    pair_residual: PairResidual
    first_sight_factor: Callable[[int, int, float], gtsam.NonlinearFactor] | None = None


def landmark_model(family: str) -> LandmarkModel:
    if family == "vins":
        return LandmarkModel(1, vins_visual_residual)
    from vio_gtsam._factors import gtsam_visual  # loads gtsam_unstable

    return LandmarkModel(3, gtsam_visual.gtsam_visual_residual, gtsam_visual.first_sight_factor)


class PerObservationVision(Vision):
    """Every update gates and weights the tracks anew, so it replaces the landmarks too."""

    def __init__(self, settings: EstimatorSettings, of_the_start: Vision) -> None:
        super().__init__(settings)
        self.noise_px = of_the_start.noise_px
        self.inverse_depth = of_the_start.inverse_depth
        self._model = landmark_model(settings.factors.visual)
        precisions = DEPTH_DAMPING_M**2 * np.eye(self._model.size)[-1]
        self._depth_damping = gtsam.noiseModel.Diagonal.Precisions(precisions)

    def _choose_landmarks(self, variables: Variables, leaving: list[int]) -> list[int]:
        fit = self._fit
        landmarks = np.zeros((np.count_nonzero(fit.usable), self._model.size))
        landmarks[:, -1] = np.maximum(fit.inverse_depth[fit.usable], _MIN_INVERSE_DEPTH)
        self._key = np.zeros(len(fit.usable), np.int64)  # per track
        self._key[fit.usable] = [*map(variables.add_landmark, landmarks)]
        return self._key[self.marginalised_tracks].tolist()

    def factors(
        self, measurements: Measurements, variables: Variables, leaving: list[int]
    ) -> list[gtsam.NonlinearFactor]:
        fit, factors = self._fit, []
        seen = observations(fit, self._key, measurements, variables)
        # In two groups, since those that stay must not read variables that have left.
        for tracks in (self.marginalised_tracks, fit.usable & ~self.marginalised_tracks):
            inliers = tracks[fit.track] & (fit.fitted.sqrt_weight > 0)
            if inliers.any():
                factors += self._factors_of(Observations(*(a[inliers] for a in seen)), variables)
        return factors

    def _factors_of(self, seen: Observations, variables: Variables) -> list[gtsam.NonlinearFactor]:
        model, latest = self._model, variables.values
        pairs = ObservationFactors(model.pair_residual, seen)
        factors = pairs.factors(latest, self._settings.smoother.fej)
        for key, anchor in zip(pairs.landmarks, pairs.anchors.tolist(), strict=True):
            factors.append(gtsam.PriorFactorVector(key, latest.atVector(key), self._depth_damping))
            if model.first_sight_factor:
                pose = keys.pose(int(seen.keyframe[anchor]))
                factors.append(model.first_sight_factor(pose, key, seen.sqrt_information[anchor]))
        return factors


def observations(
    fit: TrackFit, key_of_track: np.ndarray, measurements: Measurements, variables: Variables
) -> Observations:
    """All of the window's, outliers included."""
    u_cam, late_s = exposures(measurements, variables)
    row, camera = np.divmod(measurements.view, measurements.cameras)
    keyframe, rows = measurements.rows["keyframe"], measurements.rows
    v_body = [variables.motion(number).bodyVelocity() for number in keyframe.tolist()]
    return Observations(
        key_of_track[fit.track],
        keyframe[row],
        camera,
        u_cam,
        fit.fitted.sqrt_weight * fit.fitted.rays.sqrt_information[measurements.view],
        np.hstack([rows["gyro_rad_s"], v_body])[row],
        rows["offset_s"][row] - late_s,
    )
