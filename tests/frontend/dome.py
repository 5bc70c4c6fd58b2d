"""Images from inside a textured sphere, in which every pixel's true point is known."""

from dataclasses import replace
from functools import cache

import cv2
import numpy as np

from vio_gtsam._config.schema import FrontendSettings
from vio_gtsam._frontend.tracker import Tracker
from vio_gtsam._geometry import exp_so3, inverse, transform
from vio_gtsam.cameras import Equidistant, RadialTangential
from vio_gtsam.sensors import Camera, ImageFrame, ImuNoise, ImuSamples, Rig

RADIUS_M = 3.0
FRAME_NS = 50_000_000
TRACKS = 80
PINHOLE = RadialTangential((480, 320), 300, 301, 238, 162, (-0.25, 0.06, 1e-3, -1e-3))
FISHEYE = Equidistant((400, 400), 115, 115, 199, 201)
CIRCLE_DEG = 95
R_BODY_CAM = exp_so3(np.array([0.3, -1.2, 1.4]))
TEXTURE_PX = 2048


@cache
def texture():
    rng = np.random.default_rng(0)
    sizes = (40, 130, 400)
    octaves = [rng.standard_normal((size, size), np.float32) for size in sizes]
    shape = (TEXTURE_PX, TEXTURE_PX)
    return 120 + 22 * sum(cv2.resize(o, shape, interpolation=cv2.INTER_CUBIC) for o in octaves)


@cache
def pixel_rays(model):
    v, u = np.mgrid[: model.size_px[1], : model.size_px[0]]
    return model.unproject(np.c_[u.ravel(), v.ravel()])


def on_dome(T_world_cam, rays):
    origin, direction = T_world_cam[:3, 3], rays @ T_world_cam[:3, :3].T
    along = direction @ origin
    reach = np.sqrt(along**2 + RADIUS_M**2 - origin @ origin) - along
    return origin + reach[:, None] * direction


def render(model, T_world_cam, texels_per_unit):
    """In floating point, without noise. The texture is laid on by stereographic projection."""
    rays = pixel_rays(model)
    point = on_dome(T_world_cam, rays) / RADIUS_M
    texel = TEXTURE_PX / 2 + texels_per_unit * point[:, :2] / (1 + point[:, 2:])
    texel = texel.astype(np.float32).reshape(*model.size_px[::-1], 2)
    grey = cv2.remap(texture(), texel, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)
    return grey * (rays[:, 2] > np.cos(np.radians(CIRCLE_DEG))).reshape(grey.shape)


def depth_of(model, T_world_cam):
    rays = pixel_rays(model)
    range_m = np.linalg.norm(on_dome(T_world_cam, rays) - T_world_cam[:3, 3], axis=1)
    return (range_m * rays[:, 2]).reshape(model.size_px[::-1]).astype(np.float32)


def rig_of(model=PINHOLE, T_first_second=None, second_model=None):
    T_body_cam = transform(R_BODY_CAM, np.zeros(3))
    cameras = [Camera(model, T_body_cam)]
    if T_first_second is not None:
        cameras.append(Camera(second_model or model, T_body_cam @ T_first_second))
    return Rig(tuple(cameras), ImuNoise(1e-4, 1e-3, 1e-5, 1e-3))


class Flight:
    """The first camera turns about one axis at `rates` (rad/s, one per step) as it moves on."""

    def __init__(self, rates, axis=(0.3, 0.6, 0.74), velocity=(0.4, 0.1, 0.3), rig=None):
        self.rig, self.gyro = rig or rig_of(), np.outer(rates, axis) @ R_BODY_CAM.T
        dt_s = FRAME_NS * 1e-9
        angles = np.r_[0, np.cumsum(rates)] * dt_s
        first = transform(
            exp_so3(np.outer(angles, axis)), np.outer(np.arange(len(angles)) * dt_s, velocity)
        )
        T_first_body = inverse(self.rig.cameras[0].T_body_cam)
        self.poses = [[T @ T_first_body @ c.T_body_cam for c in self.rig.cameras] for T in first]
        self.models = [camera.model for camera in self.rig.cameras]
        texels = 460 if FISHEYE in self.models else 690  # fine enough for corners, without aliasing
        self.greys = [
            [render(*shot, texels) for shot in zip(self.models, poses, strict=True)]
            for poses in self.poses
        ]

    def track(
        self,
        edit=lambda k, grey: grey,
        gyro=lambda rate: rate,
        rig=None,
        mask=None,
        each=lambda k, camera, grey: grey,
        depth=lambda k: (),
        frame_ns=FRAME_NS,
    ):
        """`edit` changes frame k's images before noise is added; `gyro` may return None.

        `each` edits one camera's, and may leave it out. `depth` gives the images before frame k.
        """
        tracker = Tracker(rig or self.rig, FrontendSettings(max_tracks=TRACKS), mask)
        rng, frames = np.random.default_rng(1), []
        for k, greys in enumerate(self.greys):
            edited = [each(k, camera, edit(k, grey)) for camera, grey in enumerate(greys)]
            images = tuple(None if grey is None else noisy(grey, rng) for grey in edited)
            for image in depth(k):
                tracker.add_depth(image)
            rate = gyro(self.gyro[k - 1])
            imu = ImuSamples(np.array([k - 1, k]) * frame_ns, np.zeros((2, 3)), np.zeros((2, 3)))
            imu.gyro_rad_s[:] = 0 if rate is None else rate
            frame = ImageFrame(k * frame_ns, images)
            frames.append(tracker.track(frame, imu[:0] if rate is None else imu))
        return frames

    def errors_px(self, frames, camera=0):
        """Per frame: each observation's distance from the point that its track began on."""
        points, errors = {}, []
        for frame, poses in zip(frames, self.poses, strict=True):
            for index, model in enumerate(self.models):
                rows = frame.camera == index
                seen = on_dome(poses[index], model.unproject(frame.uv_px[rows]))
                points = dict(zip(frame.track_id[rows], seen, strict=True)) | points
            own, model = frame.camera == camera, self.models[camera]
            p_world = np.array([points[i] for i in frame.track_id[own]]).reshape(-1, 3)
            p_cam = (p_world - poses[camera][:3, 3]) @ poses[camera][:3, :3]
            errors.append(np.linalg.norm(model.project(p_cam) - frame.uv_px[own], axis=1))
        return errors


def noisy(grey, rng):
    """An 8-bit image has its noise already."""
    if grey.dtype == np.uint8:
        return grey
    grey = grey + rng.standard_normal(grey.shape, np.float32)
    return grey.round().clip(0, 255).astype(np.uint8)


def shared(frame):
    """How many tracks a second camera sees too."""
    return len(frame.track_id) - len(set(frame.track_id))


def enlarged(model, factor):
    """The same lens on a sensor with `factor` times as many rows and columns."""
    size_px, centre = tuple(factor * side for side in model.size_px), (factor - 1) / 2
    focal = {"fx": factor * model.fx, "fy": factor * model.fy}
    return replace(
        model,
        size_px=size_px,
        cx=factor * model.cx + centre,
        cy=factor * model.cy + centre,
        **focal,
    )


def kept(before, after):
    """The share of one frame's tracks that are in another."""
    return np.isin(before.track_id, after.track_id).mean()
