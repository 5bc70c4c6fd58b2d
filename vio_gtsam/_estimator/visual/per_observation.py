"""One factor per keyframe observation and one variable per landmark: the reference families."""

from collections.abc import Callable
from dataclasses import dataclass

import gtsam
import numpy as np

from vio_gtsam._estimator.fitting import TrackFit
from vio_gtsam._estimator.smoother import GraphChange
from vio_gtsam._estimator.window import Window
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import Residual, factor_at_latest
from vio_gtsam._factors.observation import PairResidual, Sighting, observation_residual
from vio_gtsam._factors.track_kernels import DEPTH_DAMPING_M
from vio_gtsam._factors.vins_visual import vins_visual_residual

_MIN_INVERSE_DEPTH = 0.01  # both residuals divide by it


@dataclass(frozen=True)
class LandmarkModel:
    """A landmark is `size` numbers, anchored at its first sighting; the last is inverse depth."""

    size: int
    pair_residual: PairResidual
    first_sight_residual: Callable | None = None


def vins_model() -> LandmarkModel:
    return LandmarkModel(1, vins_visual_residual)


def gtsam_model() -> LandmarkModel:
    from vio_gtsam._factors import gtsam_visual  # loads gtsam_unstable

    return LandmarkModel(3, gtsam_visual.gtsam_visual_residual, gtsam_visual.first_sight_residual)


class PerObservationFamily:
    """Every update gates and weights the tracks anew, so it replaces variables and factors."""

    def __init__(self, window: Window, model: LandmarkModel) -> None:
        self._window, self._model = window, model
        self._landmarks = 0

    def change(self, fit: TrackFit, leaving: list[int]) -> tuple[GraphChange, np.ndarray]:
        change, latest = GraphChange(), gtsam.Values(self._window.values)
        spent = fit.touching(self._window.rows_resting_on(leaving)) & fit.usable
        fej = self._window.settings.smoother.fej
        for track in np.flatnonzero(fit.usable).tolist():
            key = keys.landmark(self._landmarks)
            self._landmarks += 1
            landmark = np.zeros(self._model.size)
            landmark[-1] = max(fit.inverse_depth[track], _MIN_INVERSE_DEPTH)
            latest.insert(key, landmark)
            change.values.insert(key, landmark)
            factors = change.lasting if spent[track] else change.passing
            for variables, residual in self._residuals(fit, track, key):
                factors.append(factor_at_latest(variables, residual, latest, fej))
            if spent[track]:
                change.expiring.append(key)
        return change, spent

    def _residuals(self, fit: TrackFit, track: int, key: int) -> list[tuple[list[int], Residual]]:
        rays, sqrt_weight, model = fit.fitted.rays, fit.fitted.sqrt_weight, self._model
        inliers = [i for i in range(*rays.start[track : track + 2]) if sqrt_weight[i] > 0]
        anchor, *later = (self._sighting(fit, i) for i in inliers)

        def on_landmark_alone(values: gtsam.Values) -> tuple[np.ndarray, list[np.ndarray]]:
            error, jacobian = np.zeros(1), DEPTH_DAMPING_M * np.eye(model.size)[-1:]
            if model.first_sight_residual:
                seen, (by_seen,) = model.first_sight_residual(values.atVector(key))
                error = np.append(error, anchor.sqrt_information * seen)
                jacobian = np.vstack([jacobian, anchor.sqrt_information * by_seen])
            return error, [jacobian]

        pairs = [observation_residual(model.pair_residual, anchor, seen, key) for seen in later]
        return [([key], on_landmark_alone), *pairs]

    def _sighting(self, fit: TrackFit, observation: int) -> Sighting:
        window, view = self._window, fit.fitted.rays.seen_from[observation]
        row, motion = window.rows[view // window.cameras], window.motion(fit.views.slot[view])
        return Sighting(
            int(row["keyframe"]),
            int(view % window.cameras),
            window.observations.u_cam[observation],
            fit.fitted.sqrt_weight[observation] * fit.fitted.rays.sqrt_information[view],
            np.append(row["gyro_rad_s"], motion.bodyVelocity()),
            row["offset_s"],
        )
