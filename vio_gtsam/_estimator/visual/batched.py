"""All tracks in a few factors: landmarks are eliminated, except long tracks', which are kept."""

import gtsam
import numpy as np

from vio_gtsam._estimator.fitting import TrackFit
from vio_gtsam._estimator.kept import KeptLandmarks
from vio_gtsam._estimator.smoother import GraphChange
from vio_gtsam._estimator.window import Window
from vio_gtsam._factors.batched import TwistChart
from vio_gtsam._factors.track_kernels import Points
from vio_gtsam._factors.tracks import landmark_by_twist, reduce_tracks


class BatchedFamily:
    def __init__(self, window: Window, kept: KeptLandmarks) -> None:
        self._window, self._kept = window, kept

    def change(self, fit: TrackFit, leaving: list[int]) -> tuple[GraphChange, np.ndarray]:
        change, kept_index = GraphChange(), fit.kept_index.copy()
        spent = fit.touching(self._window.rows_resting_on(leaving)) & fit.usable
        if leaving:
            is_kept = kept_index >= 0
            retiring = np.ones(len(self._kept), bool)
            retiring[kept_index[is_kept & fit.usable & fit.alive]] = False
            spent |= is_kept & fit.usable & ~fit.alive
            change.expiring = self._kept.key[retiring].tolist()
            room = self._window.settings.landmarks.max_kept - int((~retiring).sum())
            promoted = self._promote(fit, spent & ~is_kept, room, change.values)
            kept_index[promoted] = len(retiring) + np.arange(len(promoted))
            change.lasting = self._factors(fit, spent, kept_index, [])
        change.passing = self._factors(fit, fit.usable & ~spent, kept_index, leaving)
        if leaving:
            self._kept.keep_only(np.append(~retiring, np.ones(len(promoted), bool)))
        return change, spent

    def _promote(
        self, fit: TrackFit, spent: np.ndarray, room: int, new_values: gtsam.Values
    ) -> np.ndarray:
        """Keep the best triangulated of the tracks that outlive the window. Returns which."""
        candidates = np.flatnonzero(spent & fit.alive & ~fit.weak)
        tracks = candidates[np.argsort(fit.depth_sigma[candidates], kind="stable")[:room]]
        R_anchor, c_anchor, landmarks = (array[tracks] for array in fit.fitted.points)
        points = Points(R_anchor, c_anchor + fit.views.origin_m, landmarks)
        for key, value in zip(self._kept.add(fit.track_id[tracks], points), landmarks, strict=True):
            new_values.insert(key, value)
        return tracks

    def _factors(
        self, fit: TrackFit, chosen: np.ndarray, kept_index: np.ndarray, untouched: list[int]
    ) -> list[gtsam.NonlinearFactor]:
        """For the chosen tracks, on all keyframes but those in the `untouched` slots."""
        window, tracks = self._window, np.flatnonzero(chosen)
        if len(tracks) == 0:
            return []
        system, fej = reduce_tracks(fit.fitted, tracks), window.settings.smoother.fej
        columns = np.ones(fit.fitted.columns, bool)
        columns[: 6 * fit.fitted.poses].reshape(-1, 6)[untouched] = False
        numbers = [number for slot, number in enumerate(window.numbers) if slot not in untouched]
        chart = TwistChart(numbers, window.cameras, window.values, fit.views.origin_m, fej)
        factors = [chart.pose_factor(system.rows[:, columns])] if len(system.rows) else []

        is_kept = kept_index[tracks] >= 0
        if is_kept.any():
            index, R, S = kept_index[tracks[is_kept]], system.R[is_kept], system.S[is_kept]
            latest = Points(*(array[tracks[is_kept]] for array in fit.fitted.points))
            first = latest._replace(landmark=self._kept.first.landmark[index])
            newest = slice(6 * fit.fitted.poses - 6, 6 * fit.fitted.poses)
            S[:, :, newest] += R @ _nullspace_correction(latest, first, fej)
            landmarks = self._kept.key[index].tolist()
            factors += chart.landmark_factors(landmarks, latest.landmark, R, S[:, :, columns])
        return factors


def _nullspace_correction(latest: Points, first: Points, fej: bool) -> np.ndarray:
    """(M, 3, 6): what one pose's twist must add to the landmarks' steps to keep the gauge free.

    The marginal prior knows how a landmark follows the gauge at its first estimate. A world point
    follows a translation alike wherever it is, so only the rotation's part is FEJ's doing.
    """
    difference = landmark_by_twist(latest) - landmark_by_twist(first)
    difference[:, :, :3] *= fej
    return difference
