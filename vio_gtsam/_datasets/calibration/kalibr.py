"""Kalibr's camchain, which OpenVINS and TUM-VI use too. Read and written."""

from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from vio_gtsam._datasets.calibration.contents import Calibration, CameraEntry
from vio_gtsam._datasets.calibration.fields import Fields, checked_model
from vio_gtsam._datasets.calibration.imu_file import (
    find_imu,
    imu_content,
    imu_section,
    read_imu_entry,
)
from vio_gtsam._datasets.calibration.lenses import opencv_distortion
from vio_gtsam._errors import InputError
from vio_gtsam._geometry import inverse
from vio_gtsam._text.decoding import File, parent_of
from vio_gtsam.cameras import (
    DoubleSphere,
    Equidistant,
    ExtendedUnified,
    RadialTangential,
    Unified,
)
from vio_gtsam.sensors import CameraModel, Rig

# By camera_model and distortion_model: the class, and what precedes fx, fy, cx, cy in intrinsics.
_MODELS: dict[tuple[str, str], tuple[type, tuple[str, ...]]] = {
    ("pinhole", "radtan"): (RadialTangential, ()),
    ("pinhole", "equidistant"): (Equidistant, ()),
    ("omni", "radtan"): (Unified, ("xi",)),
    ("eucm", "none"): (ExtendedUnified, ("alpha", "beta")),
    ("ds", "none"): (DoubleSphere, ("xi", "alpha")),
}
_PINHOLE = ("fx", "fy", "cx", "cy")
_RATIONAL = "rational_polynomial"  # ROS's name, since Kalibr has no such model
_DISTORTION_SYNONYMS = {"equi": "equidistant"} | dict.fromkeys(
    ("radial-tangential", "plumb_bob", _RATIONAL), "radtan"
)
# Seconds from one row to the next, by the key's unit. The second is that of Huai's fork.
_LINE_DELAYS = {"line_delay": 1.0, "line_delay_nanoseconds": 1e-9}


def matches(fields: Fields) -> bool:
    return "cam0" in fields


def read(fields: Fields, file: File) -> Calibration:
    return with_cameras(fields, imu_section(fields) or _imu_beside(file))


def with_cameras(fields: Fields, imu: Fields | None) -> Calibration:
    names = takewhile(fields.__contains__, (f"cam{index}" for index in count()))
    sections = [fields.section(name) for name in names] or [fields.section("cam0")]
    has_extrinsics = any("T_cam_imu" in camera or "T_imu_cam" in camera for camera in sections)
    cameras: list[CameraEntry] = []
    for camera in sections:
        entry = camera_entry(
            camera, read_model(camera), cameras[-1].T_body_cam if cameras else None
        )
        cameras.append(entry if cameras or has_extrinsics else replace(entry, T_body_cam=np.eye(4)))
    return Calibration(fields.source, tuple(cameras), read_imu_entry(imu), has_extrinsics)


def camera_entry(
    camera: Fields, model: CameraModel, T_body_previous: np.ndarray | None
) -> CameraEntry:
    return CameraEntry(
        model,
        _extrinsic(camera, T_body_previous),
        camera.time_offset_s("timeshift_cam_imu"),
        camera.optional_text("rostopic"),
        _readout_s(camera, model),
    )


def read_model(camera: Fields) -> CameraModel:
    projection = camera.text("camera_model").lower()
    distortion = camera.text("distortion_model").lower()
    distortion = _DISTORTION_SYNONYMS.get(distortion, distortion)
    found = _MODELS.get((projection, distortion))
    if distortion == "none":
        found = found or _MODELS.get((projection, "radtan"))
    if found is None:
        known = ", ".join("-".join(names) for names in _MODELS)
        raise camera.error("camera_model", f"is {projection}-{distortion}. Use one of {known}")
    model, leading = found
    names = (*leading, *_PINHOLE)
    values: dict[str, Any] = dict(zip(names, camera.numbers("intrinsics", len(names)), strict=True))
    if distortion != "none":
        euroc_key = "distortion_coefficients"
        key = euroc_key if euroc_key in camera else "distortion_coeffs"
        is_opencv = model is RadialTangential
        values["distortion"] = (
            opencv_distortion(camera, key) if is_opencv else tuple(camera.numbers(key, 4))
        )
    return checked_model(model, camera.size_px("resolution"), values, camera)


def _readout_s(camera: Fields, model: CameraModel) -> float | None:
    """The time shift needs no change: Kalibr fits one for all rows, which is the middle row's."""
    delays_s = (camera.number(key) * unit for key, unit in _LINE_DELAYS.items() if key in camera)
    return next((delay_s * (model.size_px[1] - 1) for delay_s in delays_s), None)


def _extrinsic(camera: Fields, T_body_previous: np.ndarray | None) -> np.ndarray | None:
    if "T_cam_imu" in camera:
        return inverse(camera.transform("T_cam_imu"))
    if "T_imu_cam" in camera:
        return camera.transform("T_imu_cam")
    if "T_cn_cnm1" in camera and T_body_previous is not None:
        return T_body_previous @ inverse(camera.transform("T_cn_cnm1"))
    return None


def _imu_beside(camchain: File) -> Fields | None:
    # Kalibr names its results after the bag, which tells the sets in one folder apart.
    own = parent_of(camchain) / camchain.name.replace("camchain-imucam", "imu")
    found = imu_section(Fields.of_file(own)) if own.is_file() else None
    return found or find_imu(parent_of(camchain))


def write_kalibr(rig: Rig, folder: Path) -> None:
    """Writes imu.yaml and, if the rig has a camera, camchain-imucam.yaml."""
    chain = {}
    for index, camera in enumerate(rig.cameras):
        T_cam_body = inverse(camera.T_body_cam)
        entry: dict[str, Any] = {"T_cam_imu": T_cam_body.tolist()} if rig.has_extrinsics else {}
        if index:
            entry["T_cn_cnm1"] = (T_cam_body @ rig.cameras[index - 1].T_body_cam).tolist()
        entry["cam_overlaps"] = [other for other in range(len(rig.cameras)) if other != index]
        entry |= _model_entry(camera.model)
        if (readout_s := rig.readout_of(index)) is not None:
            entry["line_delay"] = float(readout_s) / (camera.model.size_px[1] - 1)
        entry["timeshift_cam_imu"] = float(rig.time_offset_s + camera.extra_offset_s)
        chain[f"cam{index}"] = entry
    folder.mkdir(parents=True, exist_ok=True)
    style: dict[str, Any] = {"sort_keys": False, "width": 200}
    rows = yaml.safe_dump(chain, default_flow_style=None, **style)
    if chain:
        (folder / "camchain-imucam.yaml").write_text(rows)
    imu, flow = imu_content(rig), None if rig.imu_intrinsics else False  # a matrix row to a line
    (folder / "imu.yaml").write_text(yaml.safe_dump(imu, default_flow_style=flow, **style))


def _model_entry(model: CameraModel) -> dict[str, Any]:
    for (projection, distortion), (kind, leading) in _MODELS.items():
        if type(model) is kind:
            coefficients = [float(value) for value in getattr(model, "distortion", ())]
            return {
                "camera_model": projection,
                "intrinsics": [float(getattr(model, name)) for name in (*leading, *_PINHOLE)],
                "distortion_model": _RATIONAL if len(coefficients) > 5 else distortion,
                "distortion_coeffs": coefficients,
                "resolution": [int(side) for side in model.size_px],
            }
    raise InputError(f"Kalibr has no camera model like {type(model).__name__}.")
