"""One residual per keyframe observation and one variable per landmark: the reference families."""

from collections.abc import Callable
from dataclasses import dataclass

import gtsam
import numpy as np

from vio_gtsam._estimator.sensors.vision.batched import BatchedFactors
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


class PerObservationFactors(BatchedFactors):
    """Every update gates and weights the tracks anew, so it replaces the landmarks too."""

    def factors(self, leaving_keys: list[int]) -> list[gtsam.NonlinearFactor]:
        fit, factors, seen = self._fit, [], self.observations(self._key)
        is_wanted = (fit.fitted.sqrt_weight > 0) & (self._tracks.range_m == 0)
        # In two groups, since those that stay must not read variables that have left.
        for tracks in (self.marginalised, fit.usable & ~self.marginalised):
            if (inliers := tracks[fit.track] & is_wanted).any():
                factors += self._stacked(Observations(*(column[inliers] for column in seen)))
        return factors

    def observations(self, key_of_track: np.ndarray) -> Observations:
        """All of the window's, outliers included."""
        fit, tracks, values = self._fit, self._tracks, self._variables.values
        rows, camera = self._measurements.rows[tracks.view_row], tracks.view_camera
        (u_cam, late_s), numbers = self._cameras.exposures(tracks), rows["keyframe"].tolist()
        v_body = [self._variables.motion(number).bodyVelocity() for number in numbers]
        extra_s = [c and values.atVector(keys.time_offset(c))[0] for c in camera.tolist()]
        return Observations(
            key_of_track[fit.track],
            rows["keyframe"][tracks.view],
            camera[tracks.view],
            u_cam,
            fit.fitted.sqrt_weight * fit.fitted.rays.sqrt_information[tracks.view],
            np.hstack([rows["gyro_rad_s"], v_body])[tracks.view],
            (rows["offset_s"] - extra_s)[tracks.view] - late_s,
        )

    def _choose_landmarks(self, leaving: list[int]) -> list[int]:
        fit, values = self._fit, self._variables.values
        self._model = landmark_model(self._settings.factors.visual)
        landmarks = np.zeros((np.count_nonzero(fit.usable), self._model.size))
        landmarks[:, -1] = np.maximum(fit.inverse_depth[fit.usable], _MIN_INVERSE_DEPTH)
        self._key = np.zeros(len(fit.usable), np.int64)  # per track
        self._key[fit.usable] = [self._slam.new_variable(values, each) for each in landmarks]
        return self._key[self.marginalised].tolist()

    def _stacked(self, seen: Observations) -> list[gtsam.NonlinearFactor]:
        model, latest = self._model, self._variables.values
        damping = gtsam.noiseModel.Diagonal.Precisions(DEPTH_DAMPING_M**2 * np.eye(model.size)[-1])
        pairs = ObservationFactors(model.pair_residual, seen)
        factors = pairs.factors(latest, self._settings.smoother.fej)
        for key, anchor in zip(pairs.landmarks, pairs.anchors.tolist(), strict=True):
            factors.append(gtsam.PriorFactorVector(key, latest.atVector(key), damping))
            if model.first_sight_factor:
                pose = keys.pose(int(seen.keyframe[anchor]))
                factors.append(model.first_sight_factor(pose, key, seen.sqrt_information[anchor]))
        return factors
