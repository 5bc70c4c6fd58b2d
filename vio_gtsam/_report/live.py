"""Streams a run to Rerun: the pose, the landmarks, the tracked images and the map."""

import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

import numpy as np

from vio_gtsam._errors import InputError
from vio_gtsam._estimator.results import Estimate, Landmarks
from vio_gtsam._geometry import inverse
from vio_gtsam._mapping.results import Loop, MapResult
from vio_gtsam.sensors import Rig, State, TrackedFrame

_log = logging.getLogger("vio_gtsam")

_BLUE, _GREEN, _GREY = (60, 130, 240), (60, 220, 120), (190, 190, 190)
_ORANGE, _RED = (240, 150, 30), (230, 70, 60)
_JPEG_QUALITY = 75
# The path is sent in pieces of this many poses, so that a frame's cost does not grow with it.
_PIECE_POSES = 100


def require_rerun() -> ModuleType:
    """Rerun's module, or an InputError that says how to get it."""
    try:
        import rerun
    except ImportError:
        raise InputError(
            "--view needs Rerun. Install it with: pip install 'vio-gtsam[view]'"
        ) from None
    return rerun


def _entity(camera: int) -> str:
    return f"world/body/camera{camera or ''}"


class LiveView:
    """Opens Rerun's viewer or, where there is no screen, writes `recording_path` (.rrd)."""

    def __init__(self, rig: Rig, recording_path: Path) -> None:
        self._rr = require_rerun()
        self._stream = self._rr.RecordingStream("vio-gtsam")
        self._first_ns: int | None = None
        self._pieces: dict[str, tuple[int, list[np.ndarray]]] = {}  # each path's last, by number
        self._loops_shown, self._cameras = 0, range(len(rig.cameras))
        if not self._open_viewer():
            self._stream.save(recording_path)
            _log.info("Saving the view; open it with: rerun %s", recording_path)
        self._show_rig(rig)

    def show(
        self,
        estimate: Estimate,
        tracks: TrackedFrame,
        images: Sequence[np.ndarray | None] = (),
        landmarks: Landmarks | None = None,
    ) -> None:
        """One frame, with each camera's image. Landmarks stay until others are given."""
        rr, log = self._rr, self._stream.log
        if self._first_ns is None:
            self._first_ns = estimate.t_ns
        self._stream.set_time("time", duration=(estimate.t_ns - self._first_ns) / 1e9)
        for camera, image in enumerate(images):
            if image is not None:
                log(
                    f"{_entity(camera)}/image", rr.Image(image).compress(jpeg_quality=_JPEG_QUALITY)
                )
        for camera in self._cameras if tracks.exposed is None else tracks.exposed:
            uv_px = tracks.uv_px[tracks.camera == camera]
            log(f"{_entity(camera)}/tracks", rr.Points2D(uv_px, colors=_GREEN, radii=2.5))
        for event in estimate.events:
            log("events", rr.TextLog(event.message))
        if landmarks is not None:
            log("world/landmarks", rr.Points3D(landmarks.p_world_m, colors=_GREY, radii=0.03))
        if estimate.state is not None:
            self._show_pose("world/body", estimate.state.T_world_body)
            self._extend_path("world/path", estimate.state.T_world_body[:3, 3], _BLUE)

    def show_corrected(self, state: State, corrected: State, loops: Sequence[Loop]) -> None:
        """After `show`, with all loops so far. The map is drawn where its first pose puts it."""
        T_map_body = corrected.T_world_body
        if "world/map/corrected" not in self._pieces:
            self._show_pose("world/map", state.T_world_body @ inverse(T_map_body), static=True)
        self._extend_path("world/map/corrected", T_map_body[:3, 3], _ORANGE)
        for number, loop in enumerate(loops[self._loops_shown :], self._loops_shown):
            if loop.t_ns == corrected.t_ns:
                ends_m = [T[:3, 3] for T in (T_map_body, T_map_body @ inverse(loop.T_match_body))]
                line = self._rr.LineStrips3D([np.array(ends_m)], colors=_RED)
                self._stream.log(f"world/map/loops/{number}", line)
        self._loops_shown = len(loops)

    def show_map(self, result: MapResult) -> None:
        rr, log = self._rr, self._stream.log
        if result.refined and result.landmarks_m is not None:
            path_m = result.refined.T_world_body[:, :3, 3]
            log("world/map/refined", rr.LineStrips3D([path_m], colors=_GREEN))
            log("world/map/landmarks", rr.Points3D(result.landmarks_m, colors=_GREY, radii=0.01))

    def close(self) -> None:
        self._stream.disconnect()

    def _open_viewer(self) -> bool:
        display = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
        if sys.platform == "linux" and not display:
            return False
        try:
            self._stream.spawn()
        except RuntimeError as error:
            _log.warning("Rerun's viewer did not start: %s", error)
            return False
        return True

    def _show_rig(self, rig: Rig) -> None:
        self._stream.log("world", self._rr.ViewCoordinates.RIGHT_HAND_Z_UP, static=True)
        for index, camera in enumerate(rig.cameras):
            (width, height), focal_px = camera.model.size_px, camera.model.focal_px
            frustum = self._rr.Pinhole(
                focal_length=focal_px, width=width, height=height, image_plane_distance=0.3
            )
            self._stream.log(_entity(index), frustum, static=True)
            self._show_pose(_entity(index), camera.T_body_cam, static=True)

    def _show_pose(self, entity: str, T: np.ndarray, static: bool = False) -> None:
        pose = self._rr.Transform3D(translation=T[:3, 3], mat3x3=T[:3, :3])
        self._stream.log(entity, pose, static=static)

    def _extend_path(self, entity: str, p_m: np.ndarray, colour: tuple[int, int, int]) -> None:
        number, piece = self._pieces.get(entity, (0, []))
        if len(piece) == _PIECE_POSES:
            number, piece = number + 1, piece[-1:]
        self._pieces[entity] = number, [*piece, p_m]
        strip = self._rr.LineStrips3D([np.array([*piece, p_m])], colors=colour)
        self._stream.log(f"{entity}/{number}", strip)
