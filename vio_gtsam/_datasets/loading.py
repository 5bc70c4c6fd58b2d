"""Opens a recording of any format, and applies the dataset settings to it."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from vio_gtsam._config.dataset import SAMPLE_NAME, DatasetSettings
from vio_gtsam._config.sensors import DepthSettings, GnssSettings, WheelSettings
from vio_gtsam._datasets import aiding
from vio_gtsam._datasets.calibration import Calibration
from vio_gtsam._datasets.depth import depth_images
from vio_gtsam._datasets.formats import FORMATS, gtsam_sample, rosbag, sensor_logger, video
from vio_gtsam._datasets.images import ImageSizeError
from vio_gtsam._datasets.imu import cleaned, converted, without_spikes
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._datasets.source import Depths, Footage, Format, Source
from vio_gtsam._datasets.trajectories import read_trajectory
from vio_gtsam._errors import InputError
from vio_gtsam._geometry import inverse
from vio_gtsam._text.reads import noting_reads
from vio_gtsam._text.stamps import seconds_to_ns
from vio_gtsam.sensors import _TICK_NS, DepthImage, ImuSamples, Rig, TrackedFrame, Trajectory

logger = logging.getLogger("vio_gtsam")

# A larger offset is one between clocks: it moves the IMU's stamps, where integers keep it exact.
_MAX_RIG_OFFSET_S = 1.0
# The estimated time offset may ask for samples a little after the last frame.
_IMU_AFTER_LAST_FRAME_S = 0.5
_MAX_SUGGESTIONS = 3
_MAX_TICKS_PER_SAMPLE = 10  # one wild stamp must not fill the memory
_CAMERA_SETTINGS = {"cameras", "invert_extrinsics", "time_offset_s", "readout_s"}
_NO_GNSS, _NO_WHEELS, _NO_DEPTH = GnssSettings(), WheelSettings(), DepthSettings()


def open_recording(
    settings: DatasetSettings,
    gnss: GnssSettings = _NO_GNSS,
    wheels: WheelSettings = _NO_WHEELS,
    depth: DepthSettings = _NO_DEPTH,
) -> Recording:
    path = _path_of(settings)
    try:
        with noting_reads() as reads:
            recording = _read(path, settings, gnss, wheels, depth)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    return replace(recording, files=frozenset(reads.opened))


def _read(
    path: Path,
    settings: DatasetSettings,
    gnss: GnssSettings,
    wheels: WheelSettings,
    depth: DepthSettings,
) -> Recording:
    kind = _format_of(path)
    if kind is not rosbag:
        from_bags = {"gnss"} if gnss.path else set()
        from_bags |= {"wheels"} if wheels.path else set()
        for name in settings.topics.model_dump(exclude_none=True, exclude=from_bags):
            logger.warning(f"dataset.topics.{name} is ignored: {path} is not a bag.")
    if settings.apply_rotation_tag is not None and kind not in (video, sensor_logger):
        logger.warning(f"dataset.apply_rotation_tag is ignored: {path} is not a plain video.")
    source = kind.read(path, settings)
    if source.footage is None and not (gnss.enabled or wheels.enabled):
        raise InputError(
            f"{path} has no camera: no images, no video and no tracks.csv. Add them, or run it "
            "on its fixes or wheel speeds with --gnss or --wheels."
        )
    imu = without_spikes(converted(cleaned(source.imu, str(path)), settings), str(path))
    aids = aiding.Aids(source, path, settings.topics, imu)
    speeds = aids.wheels(wheels)
    fixes = aids.gnss(gnss, speeds)
    rate_hz = 1e9 / float(np.median(np.diff(imu.t_ns)))
    rig, shift_ns = without_clock_shift(
        rig_for(source.calibration, source.cameras, rate_hz, settings)
    )
    footage = source.footage or _ticks(imu, path)
    if footage.extra_offsets_s:
        offsets = zip(rig.cameras, footage.extra_offsets_s, strict=True)
        rig = replace(rig, cameras=tuple(replace(c, extra_offset_s=s) for c, s in offsets))
    frame_t_ns = _span(footage.t_ns, settings, path)
    first_ns, last_ns = frame_t_ns[[0, -1]].tolist()
    depths = aiding.depths_for(source, depth.enabled, path, frame_t_ns)
    frames: Callable[[], Iterator] = partial(_frames, footage, first_ns, last_ns, source)
    if source.depth and not footage.has_images:
        frames = partial(_with_depths, frames, depth)
    groundtruth = _groundtruth(source, settings)
    if shift_ns:
        imu = replace(imu, t_ns=imu.t_ns - shift_ns)
        groundtruth = groundtruth and _on_camera_clock(groundtruth, frame_t_ns, shift_ns)
    imu = _imu_for(frame_t_ns + seconds_to_ns(rig.time_offset_s), imu)
    return Recording(
        name=source.name,
        rig=rig,
        imu=imu,
        frame_t_ns=frame_t_ns,
        frames=frames,
        has_images=footage.has_images,
        groundtruth=groundtruth,
        gnss=aiding.within("gnss", fixes, imu, shift_ns),
        wheels=aiding.within("wheels", speeds, imu, shift_ns),
        depth_images=_checked_depths(depths, rig, depth, frame_t_ns) if depths else None,
    )


def _frames(footage: Footage, first_ns: int, last_ns: int, source: Source) -> Iterator:
    try:
        yield from footage.frames(first_ns, last_ns)
    except ImageSizeError as error:
        order = ", and check the order of its cameras" * (len(source.calibration.cameras) > 1)
        error.args = (f"{error} See {source.calibration.source}{order}.",)
        raise


def _with_depths(frames: Callable[[], Iterator], settings: DepthSettings) -> Iterator[TrackedFrame]:
    """Tracks that carry their depths."""
    for frame in frames():
        depth_m = frame.depth_m * (settings.unit_m or 1.0)
        known_m = np.where((depth_m > 0) & np.isfinite(depth_m), depth_m, np.nan)
        yield replace(frame, depth_m=known_m if settings.enabled else None)


def _checked_depths(
    streams: list[Depths], rig: Rig, settings: DepthSettings, frame_t_ns: np.ndarray
) -> Callable[..., Iterator[DepthImage]]:
    """A wrong size or kind shows in the first image, before anything is estimated."""
    images = partial(depth_images, streams, rig, settings.unit_m, frame_t_ns)
    with closing(images()) as first:
        next(first, None)
    return images


def _ticks(imu: ImuSamples, path: Path) -> Footage:
    """Without a camera there are no frames, but there are instants at which a pose is due."""
    first, last = -(-int(imu.t_ns[0]) // _TICK_NS), int(imu.t_ns[-1]) // _TICK_NS
    if not 0 <= last - first < _MAX_TICKS_PER_SAMPLE * len(imu):
        raise InputError(
            f"{path} has {len(imu)} IMU samples in {np.ptp(imu.t_ns) / 1e9:.3g} s, which is too "
            "few to run on. Check the stamps of the IMU's log."
        )
    return Footage(np.arange(first, last + 1) * _TICK_NS, _no_frames, has_images=False)


def _no_frames(first_ns: int, last_ns: int) -> Iterator[TrackedFrame]:
    return iter(())


def _path_of(settings: DatasetSettings) -> Path:
    if settings.path is None:
        raise InputError(f"dataset.path is not set. Name a recording, or {SAMPLE_NAME} to try.")
    if settings.path == Path(SAMPLE_NAME) and not settings.path.exists():
        return gtsam_sample.installed_path()
    return settings.path


def _format_of(path: Path) -> Format:
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path of the recording.")
    for candidate in FORMATS:
        if candidate.matches(path):
            return candidate
    known = "".join(f"\n  {candidate.DESCRIPTION}" for candidate in FORMATS)
    nearby = " or ".join(_recordings_near(path))
    hint = f"\nDid you mean {nearby}?" if nearby else ""
    raise InputError(f"{path} is not a recording in a known format. These are:{known}{hint}")


def _recordings_near(path: Path) -> list[str]:
    """Those in a folder, or else the one that the path is a part of."""
    inside = sorted(path.glob("[!.]*")) if path.is_dir() else []
    for places in inside, [path.parent]:
        found = (place for place in places if _is_recording(place))
        if names := [str(place) for place in islice(found, _MAX_SUGGESTIONS)]:
            return names
    return []


def _is_recording(path: Path) -> bool:
    return os.access(path, os.R_OK) and any(candidate.matches(path) for candidate in FORMATS)


def without_clock_shift(rig: Rig) -> tuple[Rig, int]:
    """The rig, and the nanoseconds to take off the IMU's stamps."""
    if abs(rig.time_offset_s) > _MAX_RIG_OFFSET_S:
        return replace(rig, time_offset_s=0.0), seconds_to_ns(rig.time_offset_s)
    return rig, 0


def rig_for(
    calibration: Calibration, chosen: Sequence[int], rate_hz: float, settings: DatasetSettings
) -> Rig:
    given_noise = settings.imu_noise.model_dump(exclude_none=True)
    rig = calibration.rig(chosen, given_noise, rate_hz)
    if rig.imu_intrinsics:
        logger.info("Using the calibration's IMU scale and misalignment.")
    if not chosen:
        for name in settings.model_dump(exclude_defaults=True, include=_CAMERA_SETTINGS):
            logger.warning(f"dataset.{name} is ignored: there is no camera.")
        return rig
    if settings.invert_extrinsics and not rig.has_extrinsics:
        logger.warning("dataset.invert_extrinsics is ignored: there is no transform to invert.")
    elif settings.invert_extrinsics:
        cameras = (replace(camera, T_body_cam=inverse(camera.T_body_cam)) for camera in rig.cameras)
        rig = replace(rig, cameras=tuple(cameras))
    if settings.time_offset_s is not None:
        rig = replace(rig, time_offset_s=settings.time_offset_s)
    if settings.readout_s is not None:
        alike = tuple(replace(camera, readout_s=None) for camera in rig.cameras)
        rig = replace(rig, cameras=alike, readout_s=settings.readout_s)
    elif rig.readout_s:
        logger.info(
            f"Using the rolling shutter's readout of {rig.readout_s * 1e3:.3g} ms "
            f"from {calibration.source}."
        )
    return rig


def _span(frame_t_ns: np.ndarray, settings: DatasetSettings, path: Path) -> np.ndarray:
    elapsed_ns = frame_t_ns - frame_t_ns[0]
    inside = elapsed_ns >= seconds_to_ns(settings.start_s)
    if settings.duration_s is not None:
        inside &= elapsed_ns <= seconds_to_ns(settings.start_s) + seconds_to_ns(settings.duration_s)
    if not inside.any():
        raise InputError(
            f"No frame lies in the span that dataset.start_s ({settings.start_s:g}) and "
            f"dataset.duration_s choose: {path} lasts {elapsed_ns[-1] / 1e9:.2f} s."
        )
    return frame_t_ns[inside]


def _overlap(t_ns: np.ndarray, other_ns: np.ndarray) -> bool:
    return bool(t_ns[0] <= other_ns[-1] and other_ns[0] <= t_ns[-1])


def _imu_for(frame_t_ns: np.ndarray, imu: ImuSamples) -> ImuSamples:
    """From the last sample at or before the first frame, whose stamps are on the IMU's clock."""
    if not _overlap(frame_t_ns, imu.t_ns):
        return imu  # whole, so that the diagnosis can say how far apart the clocks are
    return imu.spanning(frame_t_ns[0], frame_t_ns[-1] + seconds_to_ns(_IMU_AFTER_LAST_FRAME_S))


def _groundtruth(source: Source, settings: DatasetSettings) -> Trajectory | None:
    if settings.groundtruth:
        return read_trajectory(settings.groundtruth)
    try:
        return source.groundtruth()
    except InputError as error:
        if settings.topics.groundtruth:
            raise
        # Nobody asked for it, and a trajectory can be estimated without it.
        logger.warning(f"Going on without ground truth. {error}")
        return None


def _on_camera_clock(groundtruth: Trajectory, frame_t_ns: np.ndarray, shift_ns: int) -> Trajectory:
    shifted_ns = groundtruth.t_ns - shift_ns
    if _overlap(groundtruth.t_ns, frame_t_ns) or not _overlap(shifted_ns, frame_t_ns):
        return groundtruth
    logger.warning("The ground truth is on the IMU's clock, and is shifted along with the IMU.")
    return replace(groundtruth, t_ns=shifted_ns)
