"""Which of several cameras have stopped seeing, or disagree with the others."""

import numpy as np

from vio_gtsam._estimator.graph.measurements import Keyframe
from vio_gtsam._estimator.sensors.vision.triangulation import TrackFit

MIN_TRACKS = 6
MIN_INLIER_SHARE = 0.25
_POOR_SHARE, _GOOD_SHARE = 0.35, 0.7  # of a camera's tracks that pass the gates
_FEWEST_TO_DISAGREE = 15
_PATIENCE_NS = 10**9
_NEWS = {
    "blind": "Camera {} has stopped, or sees nothing; the others go on.",
    "disagrees": "Camera {} disagrees with the others, and is left out until it agrees again.",
    "": "Camera {} is in use again.",
}


class RollCall:
    """A camera that is `left_out` is still tested, so that it can come back."""

    def __init__(self, cameras: int) -> None:
        self.left_out = np.zeros(cameras, bool)
        self._told = [""] * cameras  # each one's trouble
        self._as_told_ns: dict[int, int] = {}  # when it last was so

    def review(
        self, keyframe: Keyframe, fit: TrackFit
    ) -> tuple[int, int, tuple[tuple[str, str], ...]]:
        """Of the cameras in use, the tracks that were judged and those that passed; and news."""
        cameras = len(self.left_out)
        judged, inliers = (
            np.bincount(fit.camera[chosen], minlength=cameras)
            for chosen in (fit.testable & fit.in_view, fit.usable & fit.alive)
        )
        is_judged, news = judged >= MIN_TRACKS, []
        agrees = is_judged & (inliers >= _GOOD_SHARE * judged)
        is_poor = is_judged & (inliers < _POOR_SHARE * judged)
        self.left_out = (is_poor | (self.left_out & ~agrees)) & agrees.any()
        for camera in range(cameras) if cameras > 1 and agrees.any() else ():
            trouble, t_ns = self._trouble(keyframe, camera, judged[camera]), keyframe.frame.t_ns
            if trouble == self._told[camera]:
                self._as_told_ns[camera] = t_ns
            elif t_ns - self._as_told_ns.setdefault(camera, t_ns) > _PATIENCE_NS:
                self._told[camera], self._as_told_ns[camera] = trouble, t_ns
                news.append(("camera" if trouble else "back", _NEWS[trouble].format(camera)))
        return int(judged[~self.left_out].sum()), int(inliers[~self.left_out].sum()), tuple(news)

    def _trouble(self, keyframe: Keyframe, camera: int, judged: int) -> str:
        seen = [len(f.features[camera].track_id) for f in keyframe.frames if camera not in f.idle]
        # A covered lens still gives a few tracks on its noise, and they agree with nothing.
        is_noise = self.left_out[camera] and judged < _FEWEST_TO_DISAGREE
        if max(seen, default=0) < MIN_TRACKS or is_noise:
            return "blind"
        return "disagrees" * bool(self.left_out[camera])
