"""The default visual factors: all tracks in a few, with most of their landmarks eliminated."""

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.graph.measurements import Measurements
from vio_gtsam._estimator.graph.variables import Variables
from vio_gtsam._estimator.sensors.vision.cameras import Cameras
from vio_gtsam._estimator.sensors.vision.tracks import SlamLandmarks, Tracks
from vio_gtsam._estimator.sensors.vision.triangulation import TrackFit
from vio_gtsam._estimator.sensors.vision.views import view_jacobians
from vio_gtsam._factors import keys
from vio_gtsam._factors.batched import TwistChart, growth_by_position
from vio_gtsam._factors.elimination import ViewJacobians
from vio_gtsam._factors.track_kernels import Points
from vio_gtsam._factors.tracks import landmark_by_similarity, reduce_tracks


class BatchedFactors:
    """Those of one update. The `marginalised` tracks (L,) go into the prior.

    Making one chooses the landmarks: SLAM landmarks out of view, which are then `ended`, are
    replaced by the best tracks that outlive the window.
    """

    def __init__(
        self,
        settings: EstimatorSettings,
        measurements: Measurements,
        variables: Variables,
        cameras: Cameras,
        tracks: Tracks,
        slam: SlamLandmarks,
        fit: TrackFit,
        marginalised: np.ndarray,
        leaving: list[int],
    ) -> None:
        self._settings, self._measurements, self._variables = settings, measurements, variables
        self._cameras, self._tracks, self._slam, self._fit = cameras, tracks, slam, fit
        self.marginalised = marginalised
        self.ended = self._choose_landmarks(leaving)

    def factors(self, leaving_keys: list[int]) -> list[gtsam.NonlinearFactor]:
        fit, numbers = self._fit, self._measurements.numbers
        if not fit.usable.any() or len(numbers) < 2:
            return []
        linearised = view_jacobians(fit.views, numbers, self._variables.values)
        return [
            *self._factors_of(self.marginalised, *linearised, []),
            *self._factors_of(fit.usable & ~self.marginalised, *linearised, leaving_keys),
        ]

    def _choose_landmarks(self, leaving: list[int]) -> list[int]:
        fit, slam = self._fit, self._slam
        self._slam_index, is_slam = fit.slam_index.copy(), fit.slam_index >= 0
        if not leaving:
            return []
        self.marginalised |= is_slam & fit.usable & ~fit.alive
        staying = fit.slam_index[is_slam & fit.usable & fit.alive]
        ended = np.delete(slam.key, staying).tolist()

        room = self._settings.landmarks.max_kept - len(staying)
        candidates = np.flatnonzero(self.marginalised & ~is_slam & fit.alive & ~fit.weak)
        promoted = candidates[np.argsort(fit.depth_sigma[candidates], kind="stable")[:room]]
        self._slam_index[promoted] = len(slam) + np.arange(len(promoted))
        slam.add(self._variables.values, fit.track_id[promoted], fit.points_of(promoted))
        return ended

    def _factors_of(
        self,
        chosen: np.ndarray,
        columns: dict[int, slice],
        jacobians: ViewJacobians,
        untouched: list[int],
    ) -> list[gtsam.NonlinearFactor]:
        """For the chosen tracks (L,), on all variables of the views but the `untouched`."""
        fitted, tracks = self._fit.fitted, np.flatnonzero(chosen)
        if len(tracks) == 0:
            return []
        is_slam, fej = self._slam_index[tracks] >= 0, self._settings.smoother.fej
        system = reduce_tracks(fitted, self._cameras.lens_tables(), jacobians, tracks, is_slam)
        for camera, lens in enumerate(self._cameras.lenses):
            change = self._cameras.lens_change(camera)
            rest = change - lens.applied(change)
            for rows in system.rows, system.S:
                rows[..., -1] += rows[..., columns[keys.lens(camera)]] @ rest
        touched = sorted(columns.keys() - untouched, key=lambda key: (not keys.is_pose(key), key))
        used = np.array(
            [*(k for key in touched for k in range(columns[key].start, columns[key].stop)), -1]
        )
        poses = [*filter(keys.is_pose, touched)]
        slots = [self._measurements.numbers.index(key - keys.pose(0)) for key in poses]
        # Noise on the path between keyframes, which no camera sees, would inflate the scale.
        keeps_scale_free = self._measurements.keyframes[-1].is_shaken
        piece = (
            self._fit.pieces(tracks, len(self._measurements.numbers))[slots]
            if keeps_scale_free
            else None
        )
        chart = TwistChart(touched, self._variables.values, self._fit.views.origin_m, piece, fej)
        factors = [chart.pose_factor(system.rows[:, used])] if len(system.rows) else []

        if is_slam.any():
            index, R, S = self._slam_index[tracks[is_slam]], system.R, system.S
            latest = Points(*(array[tracks[is_slam]] for array in fitted.points))
            first = latest._replace(landmark=self._slam.first.landmark[index])
            correction = R @ _nullspace_correction(latest, first, fej)
            S[:, :, columns[poses[-1]]] += correction[..., :6]
            if piece is not None:
                growth = growth_by_position(
                    keys.matrices(self._variables.values, poses)[:, :3, 3], piece
                )
                translations = [columns[key].start + axis for key in poses for axis in (3, 4, 5)]
                S[:, :, translations] += correction[..., 6:] * growth.ravel()
            landmarks = self._slam.key[index].tolist()
            factors += chart.landmark_factors(landmarks, latest.landmark, R, S[:, :, used])
        return factors


def _nullspace_correction(latest: Points, first: Points, fej: bool) -> np.ndarray:
    """(M, 3, 7): what the window's twist and growth must add to the landmarks' steps.

    The marginal prior knows how a landmark follows those at its first estimate. A world point
    follows a translation alike wherever it is, so that part is not FEJ's doing.
    """
    difference = landmark_by_similarity(latest) - landmark_by_similarity(first)
    difference[:, :, [0, 1, 2, 6]] *= fej
    return difference
