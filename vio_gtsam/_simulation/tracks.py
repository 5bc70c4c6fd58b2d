"""Feature tracks of points that are made as they are needed, and forgotten when out of view."""

import itertools
from collections.abc import Iterator

import numpy as np

from vio_gtsam._config.simulation import SimulationSettings
from vio_gtsam._geometry import rotated, transposed
from vio_gtsam._simulation.depth import DepthSensor
from vio_gtsam._simulation.rigs import camera_groups
from vio_gtsam._simulation.scene import OBJECT_SHARE_OF_WIDTH, Reach, Room, Snapshot
from vio_gtsam.sensors import CameraModel, Rig, TrackedFrame

_NEAREST_M = 0.3
_BORDER_PX = 5.0
_OUTLIER_SIGMA_PX = 30.0
_SLIP_SIGMA_PX = 12.0
_LATEST_SLIP_FRAMES = 25
_RAY_COUNT = 20_000
_GRID_SIDE = 5
_ROW_ITERATIONS = 3  # a point's row decides its pose, and its pose its row
_CANDIDATES_PER_POINT = 6


class TrackMaker:
    """The tracks of a whole rig. Ids count up from 0, and none comes back."""

    def __init__(
        self,
        settings: SimulationSettings,
        rig: Rig,
        room: Room,
        reach: Reach,
        seed: np.random.SeedSequence,
        depth: DepthSensor | None = None,
    ) -> None:
        self._depth, self._camera_count = depth, len(rig.cameras)
        groups, rng, ids = camera_groups(rig), np.random.default_rng(seed), itertools.count()
        each = settings.model_copy(update={"tracks": max(settings.tracks // len(groups), 1)})
        self._groups = [
            _Points(each, {c: rig.cameras[c].model for c in group}, room, reach, rng, ids)
            for group in groups
        ]

    def advance(self, shot: Snapshot) -> tuple[TrackedFrame, np.ndarray]:
        """The next frame, and the positions (n, 3) of the points that are new in it."""
        parts = [points.advance(shot) for points in self._groups if points.first in shot.exposed]
        camera, track_id, uv_px, true_m, new = map(np.concatenate, zip(*parts, strict=True))
        depth_m = None if self._depth is None else self._depth.sensed(true_m * (camera == 0))
        exposed = shot.exposed if len(shot.exposed) < self._camera_count else None
        return TrackedFrame(shot.t_ns, camera, track_id, uv_px, depth_m, exposed), new


class _Points:
    """Keeps the first of a group of cameras supplied with points, which the others see too."""

    def __init__(
        self,
        settings: SimulationSettings,
        models: dict[int, CameraModel],
        room: Room,
        reach: Reach,
        rng: np.random.Generator,
        free_ids: Iterator[int],
    ) -> None:
        self._settings, self._models, self._room, self._reach = settings, models, room, reach
        self.first, self._free_ids = min(models), free_ids
        self._size_px = np.array(models[self.first].size_px)
        # Apart, so that the points are the same whatever the noise.
        self._scene_rng, self._noise_rng = rng, np.random.default_rng(rng.integers(2**63))

        uv_px = self._scene_rng.uniform(_BORDER_PX, self._size_px - 1 - _BORDER_PX, (_RAY_COUNT, 2))
        rays = models[self.first].unproject(uv_px)
        holds = np.isfinite(rays[:, 0])
        self._rays, self._ray_uv_px = rays[holds], uv_px[holds]

        self._frame_index = 0
        self._ids = np.zeros(0, np.int64)
        self._p_world = np.zeros((0, 3))  # points on the moving object: where it is at rest
        self._on_object = np.zeros(0, bool)
        self._slip_frame = np.zeros(0, np.int64)
        self._slip_px = np.zeros((0, 2))

    def advance(self, shot: Snapshot) -> tuple[np.ndarray, ...]:
        """Each observation's camera, id, pixel and true depth; and the points that are new."""
        self._frame_index += 1
        uv_px, visible = self._look(shot, self.first)
        visible &= self._on_object == self._covered_by_object(shot, uv_px)
        self._keep(visible & (not shot.dark))
        uv_px = uv_px[visible & (not shot.dark)]
        known = len(self._ids)
        if known < self._settings.tracks and not shot.dark:
            uv_px = np.concatenate([uv_px, self._add_points(shot, uv_px)])

        rows, pixels = [np.arange(len(uv_px))], [uv_px]
        for camera in list(self._models)[1:]:
            uv_px, visible = self._look(shot, camera)
            rows.append(np.flatnonzero(visible))
            pixels.append(uv_px[visible])
        cameras, seen = np.repeat(list(self._models), list(map(len, rows))), np.concatenate(rows)
        uv_px = np.concatenate(list(map(self._measured, self._models.values(), rows, pixels)))
        T = shot.T_world_cam[cameras]
        depth_m = ((self._where(shot)[seen] - T[:, :3, 3]) * T[:, :3, 2]).sum(1)
        return cameras, self._ids[seen], uv_px, depth_m, self._p_world[known:]

    def _where(self, shot: Snapshot) -> np.ndarray:
        if shot.object_shift_m is None:
            return self._p_world
        return self._p_world + np.outer(self._on_object, shot.object_shift_m)

    def _look(self, shot: Snapshot, camera: int) -> tuple[np.ndarray, np.ndarray]:
        """Every live point's true pixel, and whether it is in view."""
        T_world_cam, model = shot.T_world_cam[camera], self._models[camera]
        p_world = self._where(shot)
        p_cam = (p_world - T_world_cam[:3, 3]) @ T_world_cam[:3, :3]
        uv_px, range_m = model.project(p_cam), np.linalg.norm(p_cam, axis=1)
        for _ in range(0 if shot.T_by_row is None else _ROW_ITERATIONS):
            T = shot.T_at_rows(camera, uv_px[:, 1], model.size_px[1])
            uv_px = model.project(rotated(transposed(T[:, :3, :3]), p_world - T[:, :3, 3]))
        inside = (uv_px >= _BORDER_PX) & (uv_px <= np.array(model.size_px) - 1 - _BORDER_PX)
        return uv_px, inside.all(1) & (range_m > _NEAREST_M) & (range_m < self._reach.farthest_m)

    def _covered_by_object(self, shot: Snapshot, uv_px: np.ndarray) -> np.ndarray:
        on_the_left = uv_px[:, 0] < OBJECT_SHARE_OF_WIDTH * self._size_px[0]
        return on_the_left & (shot.object_shift_m is not None)

    def _keep(self, rows: np.ndarray) -> None:
        self._ids, self._p_world = self._ids[rows], self._p_world[rows]
        self._on_object = self._on_object[rows]
        self._slip_frame, self._slip_px = self._slip_frame[rows], self._slip_px[rows]

    def _add_points(self, shot: Snapshot, taken_px: np.ndarray) -> np.ndarray:
        """Fill up, emptiest parts of the image first, as a detector does. Gives the new pixels."""
        missing = self._settings.tracks - len(taken_px)
        draws = min(_CANDIDATES_PER_POINT * missing, len(self._rays))
        picks = self._scene_rng.choice(len(self._rays), draws, replace=False)
        uv_px = self._ray_uv_px[picks]
        T = shot.T_at_rows(self.first, uv_px[:, 1], self._size_px[1])
        directions, p_world_cam = rotated(T[:, :3, :3], self._rays[picks]), T[:, :3, 3]
        if self._settings.points == "plane":
            range_m = self._room.range_m(p_world_cam, directions)
        else:
            range_m = self._scene_rng.uniform(*self._reach.first_seen_m, draws)

        crowding = np.bincount(self._cell(taken_px), minlength=_GRID_SIDE**2)[self._cell(uv_px)]
        # The random factor keeps one empty cell from taking every new point.
        order = np.argsort((crowding + 1) * self._scene_rng.random(draws))
        best = order[range_m[order] < self._reach.farthest_m][:missing]
        p_world = p_world_cam[best] + range_m[best, None] * directions[best]
        on_object = self._covered_by_object(shot, uv_px[best])
        if shot.object_shift_m is not None:
            p_world -= np.outer(on_object, shot.object_shift_m)
        self._append(p_world, on_object)
        return uv_px[best]

    def _cell(self, uv_px: np.ndarray) -> np.ndarray:
        return (uv_px * (_GRID_SIDE / self._size_px)).astype(np.int64) @ (1, _GRID_SIDE)

    def _append(self, p_world: np.ndarray, on_object: np.ndarray) -> None:
        count, rng = len(p_world), self._noise_rng
        slips = rng.random((count, 1)) < self._settings.slip_share
        slip_px = rng.normal(0, _SLIP_SIGMA_PX, (count, 2)) * slips
        slip_frame = self._frame_index + rng.integers(1, _LATEST_SLIP_FRAMES, count)
        self._ids = np.concatenate([self._ids, np.fromiter(self._free_ids, np.int64, count)])
        self._p_world = np.concatenate([self._p_world, p_world])
        self._on_object = np.concatenate([self._on_object, on_object])
        self._slip_frame = np.concatenate([self._slip_frame, slip_frame])
        self._slip_px = np.concatenate([self._slip_px, slip_px])

    def _measured(self, model: CameraModel, rows: np.ndarray, uv_px: np.ndarray) -> np.ndarray:
        settings, rng = self._settings, self._noise_rng
        is_outlier = rng.random((len(rows), 1)) < settings.outlier_share
        sigma_px = np.where(is_outlier, _OUTLIER_SIGMA_PX, settings.pixel_noise_px)
        slip_px = self._slip_px[rows] * (self._slip_frame[rows, None] <= self._frame_index)
        measured = uv_px + slip_px + sigma_px * rng.standard_normal(uv_px.shape)
        return measured.clip(0, np.array(model.size_px) - 1)
