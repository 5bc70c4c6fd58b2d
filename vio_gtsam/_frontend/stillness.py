"""What an image that does not move means: a video that has frozen, or a rig that is at rest."""

from collections import deque

import cv2
import numpy as np

from vio_gtsam._frontend.follower import Follower
from vio_gtsam._frontend.prediction import integral
from vio_gtsam._frontend.pyramid import Pyramid
from vio_gtsam._frontend.templates import Templates
from vio_gtsam._geometry import median
from vio_gtsam.sensors import ImuNoise, ImuSamples

_CALM_SPAN_S = 1.0
_CALM_TURN_RAD, _CALM_SPEED_M_S, _CALM_SIGMAS = np.radians(0.2), 0.03, 4.0
_MAX_GYRO_BIAS_RAD_S = 0.2
_FEWEST_TRACKS = 12

_COMPARED_LEVEL = 2  # where a codec's noise has averaged out
_ABRUPT_SHARE = 0.3  # of the change between the images before
_UNMOVED_PX, _MOVING_PX = 0.2, 0.5
_BENEFIT_OF_DOUBT_S = 0.4  # the gyro needs this long to tell a freeze from a sudden stop

_LOOK_INTERVAL_S = 0.28
_STILL_PX, _RESTING_SHARE = 0.4, 0.35  # between two looks
_CREEPING_PX, _CREEPING_SHARE = 4.0, 0.25  # of those that are still
_STRAYED_PX, _STRAYED_SHARE, _FEWEST_STRAYED = 1.0, 0.3, 6  # of the background
_LONGEST_HIDDEN_S = 15.0  # for which the IMU alone vouches for the rest


class Calm:
    """Whether the IMU's readings have lately been constant, as they are at rest with any bias."""

    def __init__(self, noise: ImuNoise, offset_ns: int, t_ns: int) -> None:
        """It watches from this stamp of a camera on."""
        self._offset_ns, self._t_ns, self.watched_s = offset_ns, t_ns, 0.0
        self._sums = deque([np.zeros(7)])  # of time, turn and velocity
        noise_rad = _CALM_SIGMAS * noise.gyro_noise_density * np.sqrt(_CALM_SPAN_S)
        self._limit_rad = max(_CALM_TURN_RAD, noise_rad)
        self.turns = self.accelerates = False

    def watch(self, t_ns: int, imu: ImuSamples) -> None:
        span_ns = self._t_ns + self._offset_ns, t_ns + self._offset_ns
        imu, dt_s = imu.spanning(*span_ns), max(t_ns - self._t_ns, 1) * 1e-9
        steps = (integral(imu.t_ns, rates, *span_ns) for rates in (imu.gyro_rad_s, imu.accel_m_s2))
        self._sums.append(self._sums[-1] + np.nan_to_num(np.concatenate(([dt_s], *steps))))
        self._t_ns, self.watched_s = t_ns, self.watched_s + dt_s
        while self._sums[-1][0] - self._sums[1][0] > _CALM_SPAN_S:
            self._sums.popleft()
        sums = np.array(self._sums) - self._sums[0]
        mean = sums[-1] / sums[-1, 0]
        uneven = np.abs(sums - sums[:, :1] * mean).max(0)
        is_spinning = np.abs(mean[1:4]).max() > _MAX_GYRO_BIAS_RAD_S
        self.turns = bool(is_spinning or uneven[1:4].max() > self._limit_rad)
        self.accelerates = bool(uneven[4:].max() > _CALM_SPEED_M_S)


class Repeats:
    """Recognises an image that is sent again, even if it was encoded anew.

    The change between images falls abruptly and the tracks stay put. A camera that has stopped can
    look the same, so the gyro decides.
    """

    def __init__(self, noise: ImuNoise, offset_ns: int, follower: Follower) -> None:
        self._noise, self._offset_ns, self._follower = noise, offset_ns, follower
        self._changes = deque([0.0], maxlen=2)
        self._still: _StillImage | None = None

    def is_repeat(self, uv_px: np.ndarray, pyramid: Pyramid, t_ns: int, imu: ImuSamples) -> bool:
        """`uv_px` are the tracks in the follower's last image."""
        last = self._follower
        if not self._still and len(uv_px) >= _FEWEST_TRACKS:  # a covered lens is unchanging too
            change = _change(last.pyramid, pyramid)
            if change <= _ABRUPT_SHARE * min(self._changes):
                calm = Calm(self._noise, self._offset_ns, last.t_ns)
                self._still = _StillImage(last.pyramid, uv_px, calm, last.flow_px > _MOVING_PX)
            else:
                self._changes.append(change)
        if self._still and not self._still.is_shown_by(pyramid):
            self._still = None
            self._changes.append(_change(last.pyramid, pyramid))
        if not self._still:
            return False
        calm = self._still.calm
        calm.watch(t_ns, imu)
        return calm.turns or (self._still.came_suddenly and calm.watched_s < _BENEFIT_OF_DOUBT_S)


class _StillImage:
    """It has templates of its own, since a frozen camera's tracks go to the other cameras."""

    def __init__(
        self, pyramid: Pyramid, uv_px: np.ndarray, calm: Calm, came_suddenly: bool
    ) -> None:
        self.calm, self.came_suddenly = calm, came_suddenly
        self._pyramid, self._uv_px = pyramid, uv_px[:: len(uv_px) // _FEWEST_TRACKS]
        self._slot, self._templates = np.arange(len(self._uv_px)), Templates(len(self._uv_px))
        self._templates.cut(self._slot, pyramid, self._uv_px)

    def is_shown_by(self, pyramid: Pyramid) -> bool:
        unwarped = self._templates.warp
        matches = self._templates.find(self._slot, self._pyramid, pyramid, self._uv_px, unwarped, 0)
        return median(np.hypot(*(matches.uv_px - self._uv_px).T)) < _UNMOVED_PX


def _change(before: Pyramid, after: Pyramid) -> float:
    return cv2.norm(before[_COMPARED_LEVEL], after[_COMPARED_LEVEL], cv2.NORM_L1)


class Rest:
    """While the rig is at rest, a track that has never stood still is on something that moves.

    A rest begins when many tracks stand still, which makes them the background, and few creep, as
    they would between a distant scene and a near one. It ends when the background or the IMU moves,
    and so outlasts a vehicle that fills the view.
    """

    def __init__(self, noise: ImuNoise, offset_ns: int, templates: Templates) -> None:
        self._noise, self._offset_ns, self._uv_px = noise, offset_ns, templates.uv_px
        self._home_px = np.full_like(self._uv_px, np.nan)  # at the last look, or as the rest began
        self._is_background = np.zeros(len(self._uv_px), bool)
        self._calm: Calm | None = None  # while a rest lasts
        self._looked_ns = self._seen_ns = 0  # at the tracks, and the background

    def forget(self, slot: np.ndarray) -> None:
        self._home_px[slot], self._is_background[slot] = np.nan, False

    def trusted(self, slot: np.ndarray) -> np.ndarray:
        """Those of the tracks that may belong to the scene."""
        return slot[self._is_background[slot]] if self._calm else slot

    def watch(self, slot: np.ndarray, t_ns: int, imu: ImuSamples) -> None:
        """After the tracks have been followed into an image."""
        if self._calm:
            self._calm.watch(t_ns, imu)
            is_stale = t_ns - self._seen_ns > _LONGEST_HIDDEN_S * 1e9
            if is_stale or self._calm.turns or self._calm.accelerates:
                self._calm = None
        if t_ns - self._looked_ns > _LOOK_INTERVAL_S * 1e9:
            self._look(slot, t_ns)

    def _look(self, slot: np.ndarray, t_ns: int) -> None:
        shift_px = np.hypot(*(self._uv_px[slot] - self._home_px[slot]).T)
        is_still, was_background = shift_px < _STILL_PX, self._is_background[slot]
        if is_resting := bool(self._calm):
            strayed = (shift_px[was_background] > _STRAYED_PX).sum()
            if strayed >= max(_STRAYED_SHARE * was_background.sum(), _FEWEST_STRAYED):
                self._calm = None
        else:
            still, creeping = is_still.sum(), (~is_still & (shift_px < _CREEPING_PX)).sum()
            needed = max(_RESTING_SHARE * np.isfinite(shift_px).sum(), _FEWEST_TRACKS)
            if still >= needed and creeping < _CREEPING_SHARE * still:
                self._calm = Calm(self._noise, self._offset_ns, t_ns)
        was_background &= is_resting and bool(self._calm)
        self._is_background[slot] = is_background = was_background | is_still
        self._home_px[slot[~was_background]] = self._uv_px[slot[~was_background]]
        self._looked_ns = t_ns
        if is_background.sum() >= _FEWEST_TRACKS:
            self._seen_ns = t_ns
