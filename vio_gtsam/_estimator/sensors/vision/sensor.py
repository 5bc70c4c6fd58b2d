"""Visual factors. The default family puts all tracks into a few, and eliminates most landmarks."""

from abc import ABC, abstractmethod

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.graph.measurements import Measurements
from vio_gtsam._estimator.graph.variables import Variables
from vio_gtsam._estimator.sensors.vision.triangulation import TrackFit, fit_tracks
from vio_gtsam._estimator.sensors.vision.views import view_jacobians
from vio_gtsam._factors import keys
from vio_gtsam._factors.batched import TwistChart, growth_by_position
from vio_gtsam._factors.elimination import ViewJacobians
from vio_gtsam._factors.track_kernels import Points
from vio_gtsam._factors.tracks import landmark_by_similarity, reduce_tracks

_FIRST_INVERSE_DEPTH = 0.25  # 1/m, until the scene has shown its own
_FARTHEST_SCENE_M = 100.0
_LEAST_NOISE_SHARE, _MAX_NOISE_INFLATION = 0.2, 4.0  # of the stated noise
_SLIDING = 3.0  # the error of a fine track over its residual


class Vision(ABC):
    """A factor source that is given a `fit` of the tracks, by `select`, before each use.

    When a keyframe is marginalised, every usable track that it saw goes into the prior with all its
    observations. They are not used again.
    """

    marginalised_tracks: np.ndarray  # (L,) of the selected fit

    def __init__(self, settings: EstimatorSettings) -> None:
        self._settings = settings
        self.noise_px, self.keeps_scale_free = settings.landmarks.sigma_px, False
        self.tracks_slide = True  # unless their errors are new in every frame
        self.inverse_depth: float | None = None  # the typical one, once the scene has shown it

    @property
    def depth_m(self) -> float:
        """How far the scene may be."""
        return 1 / self.inverse_depth if self.inverse_depth else _FARTHEST_SCENE_M

    def fit(
        self, measurements: Measurements, variables: Variables, noise_inflation: float = 1.0
    ) -> TrackFit:
        """`noise_inflation` widens the gates, for use while the poses are still far off."""
        scene = self.noise_px, self.inverse_depth or _FIRST_INVERSE_DEPTH
        return fit_tracks(
            measurements, variables, self._settings.landmarks, *scene, noise_inflation
        )

    def learn_noise(self, fit: TrackFit) -> None:
        """Raise the pixel noise for rough tracks and lower it for fine ones, within limits.

        Fine tracks err by sliding, which a fit mostly hides, so their residuals count severalfold.
        """
        if not fit.usable.any():
            return
        self.tracks_slide = fit.jitter_px < fit.residual_px
        stated_px = self._settings.landmarks.sigma_px
        fine_px = min(max(_SLIDING * fit.residual_px, _LEAST_NOISE_SHARE * stated_px), stated_px)
        self.noise_px = min(max(fit.jitter_px, fine_px), _MAX_NOISE_INFLATION * stated_px)

    def learn_depth(self, fit: TrackFit) -> None:
        self.inverse_depth = fit.typical_inverse_depth() or self.inverse_depth

    def skip_hovering(
        self, measurements: Measurements, variables: Variables, leaving: list[int]
    ) -> None:
        """Marginalising a whole track with a keyframe that has no parallax wastes its baseline."""
        is_slam = np.isin(measurements.track_id, variables.slam.track_id)
        measurements.discard(measurements.resting_on(leaving) & ~is_slam)

    def select(
        self, measurements: Measurements, variables: Variables, fit: TrackFit, leaving: list[int]
    ) -> list[int]:
        """Add the landmarks that the fit needs. Returns those to marginalise with `leaving`."""
        seen = np.bincount(fit.track, measurements.resting_on(leaving), len(fit.track_id)) > 0
        self._fit, self.marginalised_tracks = fit, seen & fit.usable
        return self._choose_landmarks(variables, leaving)

    @abstractmethod
    def _choose_landmarks(self, variables: Variables, leaving: list[int]) -> list[int]: ...

    @abstractmethod
    def factors(
        self, measurements: Measurements, variables: Variables, leaving: list[int]
    ) -> list[gtsam.NonlinearFactor]: ...


class BatchedVision(Vision):
    def _choose_landmarks(self, variables: Variables, leaving: list[int]) -> list[int]:
        """SLAM landmarks out of view are replaced by the best tracks that outlive the window."""
        fit, slam = self._fit, variables.slam
        self._slam_index, is_slam = fit.slam_index.copy(), fit.slam_index >= 0
        if not leaving:
            return []
        self.marginalised_tracks |= is_slam & fit.usable & ~fit.alive
        staying = fit.slam_index[is_slam & fit.usable & fit.alive]
        ended = np.delete(slam.key, staying).tolist()

        room = self._settings.landmarks.max_kept - len(staying)
        candidates = np.flatnonzero(self.marginalised_tracks & ~is_slam & fit.alive & ~fit.weak)
        promoted = candidates[np.argsort(fit.depth_sigma[candidates], kind="stable")[:room]]
        self._slam_index[promoted] = len(slam) + np.arange(len(promoted))
        variables.add_slam_landmarks(fit.track_id[promoted], fit.points_of(promoted))
        return ended

    def factors(
        self, measurements: Measurements, variables: Variables, leaving: list[int]
    ) -> list[gtsam.NonlinearFactor]:
        staying = self._fit.usable & ~self.marginalised_tracks
        if not self._fit.usable.any():
            return []
        linearised = view_jacobians(self._fit.views, measurements, variables)
        return [
            *self._factors_of(self.marginalised_tracks, variables, *linearised, []),
            *self._factors_of(staying, variables, *linearised, variables.leaving_with(leaving)),
        ]

    def _factors_of(
        self,
        chosen: np.ndarray,
        variables: Variables,
        columns: dict[int, slice],
        jacobians: ViewJacobians,
        untouched: list[int],
    ) -> list[gtsam.NonlinearFactor]:
        """For the chosen tracks (L,), on all variables of the views but the `untouched`."""
        fitted, tracks = self._fit.fitted, np.flatnonzero(chosen)
        if len(tracks) == 0:
            return []
        system, fej = (
            reduce_tracks(fitted, variables.lens_tables(), jacobians, tracks),
            self._settings.smoother.fej,
        )
        for camera in range(len(variables.lenses)):
            rest = variables.values.atVector(keys.lens(camera)) - variables.lens_change(camera)
            for rows in system.rows, system.S:
                rows[..., -1] += rows[..., columns[keys.lens(camera)]] @ rest
        used = np.ones(system.S.shape[2], bool)
        for key in columns.keys() & untouched:
            used[columns[key]] = False
        touched = [key for key in columns if key not in untouched]
        poses = [*filter(keys.is_pose, touched)]
        slots = [columns[key].start // 6 for key in poses]
        piece = self._fit.pieces(tracks)[slots] if self.keeps_scale_free else None
        chart = TwistChart(touched, variables.values, self._fit.views.origin_m, piece, fej)
        factors = [chart.pose_factor(system.rows[:, used])] if len(system.rows) else []

        is_slam = self._slam_index[tracks] >= 0
        if is_slam.any():
            index, R, S = self._slam_index[tracks[is_slam]], system.R[is_slam], system.S[is_slam]
            latest = Points(*(array[tracks[is_slam]] for array in fitted.points))
            first = latest._replace(landmark=variables.slam.first.landmark[index])
            correction = R @ _nullspace_correction(latest, first, fej)
            S[:, :, columns[poses[-1]]] += correction[..., :6]
            if piece is not None:
                growth = growth_by_position(keys.matrices(variables.values, poses)[:, :3, 3], piece)
                translations = [6 * slot + axis for slot in slots for axis in (3, 4, 5)]
                S[:, :, translations] += correction[..., 6:] * growth.ravel()
            landmarks = variables.slam.key[index].tolist()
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
