"""The rig's cameras as they are now estimated, and the rays that their observations stand for."""

import numpy as np

from vio_gtsam._estimator.graph.variables import Variables
from vio_gtsam._estimator.sensors.vision.calibration import extrinsics
from vio_gtsam._estimator.sensors.vision.lens import Lens, bearings, changed
from vio_gtsam._estimator.sensors.vision.tracks import Tracks
from vio_gtsam._estimator.sensors.vision.views import Views
from vio_gtsam._factors import keys
from vio_gtsam._factors.elimination import LensTables
from vio_gtsam._factors.track_kernels import Rays, world_rays
from vio_gtsam._geometry import tangent_basis, unit

_MOST_BASELINE_SHARE = 0.5  # of the range


class Cameras:
    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self.lenses = [Lens(camera.model) for camera in variables.rig.cameras]
        self.focal_px = np.array([lens.given.focal_px for lens in self.lenses])

    def __len__(self) -> int:
        return len(self.lenses)

    @property
    def T_body_cam(self) -> np.ndarray:
        """(cameras, 4, 4)."""
        return extrinsics(self._variables.values, len(self))

    def lens_change(self, camera: int) -> np.ndarray:
        return self._variables.values.atVector(keys.lens(camera))

    def lens_tables(self) -> LensTables:
        each = (lens.table(self.lens_change(c)) for c, lens in enumerate(self.lenses))
        return LensTables(*map(np.array, zip(*each, strict=True)))

    def exposures(self, tracks: Tracks) -> tuple[np.ndarray, np.ndarray]:
        """Each observation's bearing (N, 3), and how long after the middle row it was seen (N,)."""
        u_cam, late_s = tracks.u_cam, np.empty(len(tracks.view))
        seen_by = tracks.view_camera[tracks.view]
        for camera, lens in enumerate(self.lenses):
            own, readout_s = (
                seen_by == camera,
                self._variables.values.atVector(keys.readout(camera)),
            )
            np.copyto(late_s, lens.row_share(tracks.uv_px) * readout_s, where=own)
            if (change := lens.applied(self.lens_change(camera))).any():
                u_cam = u_cam.copy()
                u_cam[own] = bearings(changed(lens.given, change), tracks.uv_px[own])
        return u_cam, late_s

    def rays(self, tracks: Tracks, views: Views, noise_px: float, depth_sigma: float) -> Rays:
        """`depth_sigma` is that of a measured inverse depth.

        A depth becomes the ray of a second camera beside the true one, which sees the same point.
        Its baseline is such that the pair tells the inverse depth as well as the measurement does.
        """
        u_world, centre = world_rays(views.motion, tracks.view, *self.exposures(tracks))
        sqrt_information = (self.focal_px / noise_px)[tracks.view_camera]
        if len(ranged := np.flatnonzero(tracks.range_m)):
            range_m, u = tracks.range_m[ranged], u_world[ranged]
            baseline_m = np.sqrt(2) / (depth_sigma * sqrt_information[tracks.view[ranged]])
            baseline_m = np.minimum(baseline_m, _MOST_BASELINE_SHARE * range_m)
            aside_m = tangent_basis(u)[..., 0] * baseline_m[:, None]
            u_world[ranged] = unit(range_m[:, None] * u - aside_m)
            centre[ranged] += aside_m
        begins = np.ones(len(tracks.view) + 1, bool)
        begins[1:-1] = tracks.track_id[1:] != tracks.track_id[:-1]
        return Rays(np.flatnonzero(begins), tracks.view, u_world, centre, sqrt_information)
