"""Following tracks from one image of a camera to the next."""

import cv2
import numpy as np

from vio_gtsam._frontend.prediction import (
    gyro_turn_rad,
    neighbours_median,
    patch_bearings,
    project_patches,
)
from vio_gtsam._frontend.pyramid import TOP_LEVEL, Pyramid
from vio_gtsam._frontend.templates import Matches, Templates
from vio_gtsam._jit import kernel
from vio_gtsam.sensors import Camera, ImuSamples

_NEAR_LEVEL = 2  # coarser levels span several depths, and would spoil a good guess
# Shares of the tracks found, below which the rest are sought again, and sought farther away.
_RETRY_SHARE = 0.9
_WIDE_SEARCH_SHARE = 0.7
_FEWEST_PROVEN = 12
_SPOILT_SHARE, _LONGEST_SKIP_S = 0.1, 0.32
_MAX_MISS_PX = 50.0
_MISS_MEMORY = 0.7


class Follower:
    """Predicts each track in two ways, and starts from the one that has lately been closer.

    One turns the track by the gyro and one leaves it in place; the second serves when the gyro's
    units, axes or clock are wrong. Each adds the drift that it left unexplained in the last frame,
    which covers parallax and the gyro's bias.
    """

    def __init__(self, camera: Camera, time_offset_ns: int, templates: Templates) -> None:
        self._camera, self._time_offset_ns, self._templates = camera, time_offset_ns, templates
        self._drift_px_s = np.zeros((len(templates.uv_px), 2, 2))  # slot, prediction, axis
        self._miss_px = np.zeros(2)  # per prediction
        self.t_ns, self.flow_px = 0, 0.0  # of the last image, and the tracks' median step into it
        self.pyramid: Pyramid = ()

    def adopt(self, slot: np.ndarray, older: np.ndarray) -> None:
        """New tracks start with their older neighbours' drift."""
        uv_px, drift_px_s = self._templates.uv_px, self._drift_px_s.reshape(-1, 4)
        known = uv_px.take(older, 0), drift_px_s.take(older, 0)
        drift_px_s[slot] = neighbours_median(uv_px.take(slot, 0), *known)

    def follow(
        self,
        slot: np.ndarray,
        is_older: np.ndarray,
        t_ns: int,
        pyramid: Pyramid,
        imu: ImuSamples,
    ) -> np.ndarray | None:
        """Move the templates in these slots to the new image. Returns which of them held.

        `is_older` marks those that began before the last frame.
        An image in which nearly all are lost may be white, black or blurred. It gives None and
        changes nothing, so that the next one is compared with the last good one.
        """
        held, templates = np.zeros(len(slot), dtype=bool), self._templates
        if len(slot):
            dt_s = max(t_ns - self.t_ns, 1) * 1e-9
            base_px, warp = self._predict(slot, t_ns, imu)
            proven = is_older | (np.count_nonzero(is_older) < _FEWEST_PROVEN)
            matches = self._search(slot, proven, pyramid, base_px, warp, dt_s)
            held = matches.firm
            is_spoilt = len(slot) >= _FEWEST_PROVEN and _share(held[proven]) < _SPOILT_SHARE
            if is_spoilt and dt_s < _LONGEST_SKIP_S:
                return None
            misses_px = _learn_drift(slot, held, matches.uv_px, base_px, dt_s, self._drift_px_s)
            if count := misses_px.shape[1]:
                misses_px.sort()
                self._miss_px = _MISS_MEMORY * self._miss_px + misses_px[:2, count // 2]
                self.flow_px = misses_px[2, count // 2]
            kept = slot[held]
            templates.uv_px[kept], templates.warp[kept] = matches.uv_px[held], matches.warp[held]
        self.t_ns, self.pyramid = t_ns, pyramid
        return held

    def extrapolated(self, slot: np.ndarray, t_ns: int, imu: ImuSamples) -> np.ndarray:
        """(n, 2): the better prediction, for a stamp before or after the last image's."""
        better, dt_s = int(self._miss_px.argmin()), (t_ns - self.t_ns) * 1e-9
        return self._predict(slot, t_ns, imu)[0][better] + self._drift_px_s[slot, better] * dt_s

    def _predict(
        self, slot: np.ndarray, t_ns: int, imu: ImuSamples
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pixels (2, n, 2) and warps (2, n, 2, 2), with the gyro and without, before any drift."""
        offset_ns, R_body_cam = self._time_offset_ns, self._camera.T_body_cam[:3, :3]
        turn_rad = gyro_turn_rad(imu, self.t_ns + offset_ns, t_ns + offset_ns).dot(R_body_cam)
        R_before_after = cv2.Rodrigues(turn_rad)[0]
        base_px, warp = np.empty((2, len(slot), 2)), np.zeros((2, len(slot), 2, 2))
        base_px[1] = self._templates.uv_px.take(slot, 0)
        rays = patch_bearings(self._camera.model, base_px[1])
        base_px[0], warp[0] = project_patches(self._camera.model, rays @ R_before_after)
        warp[1, :, 0, 0] = warp[1, :, 1, 1] = 1
        return base_px, warp

    def _search(
        self,
        slot: np.ndarray,
        proven: np.ndarray,
        pyramid: Pyramid,
        base_px: np.ndarray,
        warp: np.ndarray,
        dt_s: float,
    ) -> Matches:
        """Look near the better guess; then look for what is lost where its neighbours went.

        New corners are often lost, so only the `proven` tracks tell of a bad guess.
        """
        better, start_px, find = int(self._miss_px.argmin()), base_px[1], self._templates.find
        guess_px = base_px[better] + self._drift_px_s[:, better].take(slot, 0) * dt_s
        matches = find(slot, self.pyramid, pyramid, guess_px, warp[better], _NEAR_LEVEL)
        for prediction, level, share in (
            (better, TOP_LEVEL, _WIDE_SEARCH_SHARE),
            (1 - better, TOP_LEVEL, _WIDE_SEARCH_SHARE),
            (better, _NEAR_LEVEL, _RETRY_SHARE),
        ):
            found, turned_px = matches.found, base_px[prediction]
            if (found_share := _share(found[proven])) >= _RETRY_SHARE:
                break
            if found_share < share:
                lost, drift_px = (~found).nonzero()[0], (matches.uv_px - turned_px)[found]
                near_px = neighbours_median(start_px[lost], start_px[found], drift_px)
                near_px += turned_px[lost]
                again = find(
                    slot[lost], self.pyramid, pyramid, near_px, warp[prediction, lost], level
                )
                matches.replace(lost, again)
        return matches


def _share(chosen: np.ndarray) -> float:
    return np.count_nonzero(chosen) / len(chosen)


@kernel
def _learn_drift(
    slot: np.ndarray,
    held: np.ndarray,
    uv_px: np.ndarray,
    base_px: np.ndarray,
    dt_s: float,
    drift_px_s: np.ndarray,
) -> np.ndarray:
    """Update the held tracks' drifts. Returns (3, m): each prediction's misses, and the steps."""
    misses_px, count = np.empty((3, len(slot))), 0
    for i in range(len(slot)):
        for prediction in range(2 if held[i] else 0):
            squared_px2 = 0.0
            for axis in range(2):
                drift_px = uv_px[i, axis] - base_px[prediction, i, axis]
                squared_px2 += (drift_px - drift_px_s[slot[i], prediction, axis] * dt_s) ** 2
                drift_px_s[slot[i], prediction, axis] = drift_px / dt_s
            misses_px[prediction, count] = np.fmin(np.sqrt(squared_px2), _MAX_MISS_PX)
        misses_px[2, count] = np.hypot(
            uv_px[i, 0] - base_px[1, i, 0], uv_px[i, 1] - base_px[1, i, 1]
        )
        count += held[i]
    return misses_px[:, :count]
