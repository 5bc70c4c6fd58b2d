"""From tracked pixels to a frame: their bearings, the stamp's jitter, and the camera that leads."""

from collections import defaultdict, deque

import numpy as np

from vio_gtsam._estimator.graph.measurements import NO_FEATURES, Features, Frame, ImuSteps, Reading
from vio_gtsam._estimator.sensors.vision.stale import StaleTracks
from vio_gtsam._geometry import median
from vio_gtsam.sensors import Rig, TrackedFrame

MIN_SHARED_TRACKS = 8
_CLOCK_FRAMES, _FEWEST_CLOCK_FRAMES = 60, 10
_EXACT_NS, _MAX_JITTER_PERIODS = 100_000, 0.2
_SILENCE_NS = 350_000_000  # a camera without an image for this long sees nothing
_LEAD_MARGIN = 3  # times the lead camera's tracks that another needs to take over


class FrameClock:
    """Many drivers stamp a frame when it arrives, though the camera exposes at a steady rate."""

    def __init__(self) -> None:
        self._last_ns: int | None = None
        self._steps_ns: deque[int] = deque(maxlen=_CLOCK_FRAMES - 1)

    def jitter_s(self, t_ns: int) -> float:
        """How far a new stamp is off the steady rate; zero unless recent ones scatter about it."""
        steps_ns, last_ns, self._last_ns = self._steps_ns, self._last_ns, t_ns
        if last_ns is not None:
            steps_ns.append(t_ns - last_ns)
        if len(steps_ns) < _FEWEST_CLOCK_FRAMES - 1 or max(steps_ns) - min(steps_ns) < _EXACT_NS:
            return 0.0
        steps_s = np.array(steps_ns) * 1e-9
        t_s = np.append(0.0, steps_s.cumsum())
        period_s = median(steps_s)
        ticks = np.append(0.0, np.maximum(np.rint(steps_s / period_s), 1).cumsum())
        ticks -= ticks.mean()
        off_s = t_s - t_s.mean() - ticks * (ticks @ t_s) / (ticks @ ticks)
        # Jitter is new for each frame. A rate that truly changes leaves neighbours alike.
        is_white = off_s[1:] @ off_s[:-1] < 0.5 * (off_s @ off_s)
        return (
            float(off_s[-1]) if is_white and off_s.std() < _MAX_JITTER_PERIODS * period_s else 0.0
        )


class FrameMaker:
    """The camera that sees most leads, but it is not replaced for a small gain."""

    def __init__(self) -> None:
        self._clocks: dict[int, FrameClock] = defaultdict(FrameClock)
        self._latest: dict[int, tuple[int, int]] = {}  # by camera: a stamp, and its tracks then
        self._lead, self._stale = 0, StaleTracks()

    def frame(
        self,
        tracked: TrackedFrame,
        rig: Rig,
        t_imu_ns: int,
        steps: ImuSteps,
        readings: tuple[Reading, ...],
    ) -> Frame:
        t_ns, features, cameras = int(tracked.t_ns), features_of(tracked, rig), len(rig.cameras)
        features, exposed = self._stale.renamed(features), tracked.exposed
        if exposed is None:
            exposed = tuple(c for c in range(cameras) if len(features[c].track_id))
            exposed = exposed or tuple(range(cameras))
        self._latest |= {camera: (t_ns, len(features[camera].track_id)) for camera in exposed}
        counts = [0] * max(cameras, 1)
        for camera, (seen_ns, count) in self._latest.items():
            counts[camera] = count if t_ns - seen_ns < _SILENCE_NS else 0
        best, led = max(counts), counts[self._lead]
        if best >= MIN_SHARED_TRACKS and (led < MIN_SHARED_TRACKS or best > _LEAD_MARGIN * led):
            self._lead = counts.index(best)
        jitters_s = [self._clocks[camera].jitter_s(t_ns) for camera in exposed]
        idle = tuple(camera for camera in range(cameras) if camera not in exposed)
        lead = self._lead, idle, counts[self._lead]
        return Frame(t_ns, t_imu_ns, steps, features, sum(jitters_s[:1]), readings, *lead)


def features_of(frame: TrackedFrame, rig: Rig) -> tuple[Features, ...]:
    result = []
    for index, camera in enumerate(rig.cameras):
        rows = (frame.camera == index).nonzero()[0]
        track_id = frame.track_id.take(rows)
        if np.count_nonzero(track_id[1:] <= track_id[:-1]):
            track_id, first = np.unique(track_id, return_index=True)
            rows = rows[first]
        uv_px = frame.uv_px.take(rows, 0)
        u_cam = camera.model.unproject(uv_px) if len(rows) else NO_FEATURES.u_cam
        if np.count_nonzero(valid := np.isfinite(u_cam[:, 2])) < len(rows):
            rows, track_id, uv_px, u_cam = rows[valid], track_id[valid], uv_px[valid], u_cam[valid]
        depth_m = None if frame.depth_m is None else frame.depth_m[rows]
        depth_m = depth_m if depth_m is not None and (depth_m > 0).any() else None
        result.append(Features(track_id, uv_px, u_cam, depth_m) if len(rows) else NO_FEATURES)
    return tuple(result)
