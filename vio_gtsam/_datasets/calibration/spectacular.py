"""Spectacular AI's calibration.json, whose cameras its recordings may also state frame by frame."""

from vio_gtsam._datasets.calibration import lenses
from vio_gtsam._datasets.calibration.contents import Calibration, CameraEntry
from vio_gtsam._datasets.calibration.fields import Fields
from vio_gtsam._geometry import inverse
from vio_gtsam._text.decoding import File
from vio_gtsam.sensors import CameraModel

_PINHOLE = ("focalLengthX", "focalLengthY", "principalPointX", "principalPointY")
_COEFFICIENTS = "distortionCoefficients"
_READOUT = "shutterRollTimeSeconds"


def matches(fields: Fields) -> bool:
    cameras = fields.value("cameras") if "cameras" in fields else None
    return isinstance(cameras, list) and any(_PINHOLE[0].lower() in str(c).lower() for c in cameras)


def read(fields: Fields, file: File) -> Calibration:
    return Calibration(fields.source, tuple(map(camera_entry, fields.sections("cameras"))))


def camera_entry(camera: Fields) -> CameraEntry:
    key = next((key for key in ("imuToCamera", "imuToCameraMatrix") if key in camera), None)
    T_body_cam = inverse(camera.transform(key)) if key else None
    readout_s = camera.number(_READOUT) if _READOUT in camera else None
    return CameraEntry(_model(camera), T_body_cam, readout_s=readout_s)


def _model(camera: Fields) -> CameraModel:
    size_px = camera.size_px("imageWidth", "imageHeight")
    pinhole = [camera.number(key) for key in _PINHOLE]
    stated = camera.optional_text("model") or camera.optional_text("distortionModel") or "pinhole"
    match stated.lower().replace("_", "-"):
        case "kannala-brandt4":
            coefficients = camera.numbers(_COEFFICIENTS, 4)
            return lenses.lens(camera, size_px, pinhole, coefficients, fisheye=True)
        case "brown-conrady":
            distortion = lenses.opencv_distortion(camera, _COEFFICIENTS)
            return lenses.lens(camera, size_px, pinhole, distortion)
        case "pinhole":
            radial = camera.numbers(_COEFFICIENTS, 0, 3) if _COEFFICIENTS in camera else []
            k1, k2, *k3 = radial or (0.0, 0.0)
            return lenses.lens(camera, size_px, pinhole, (k1, k2, 0.0, 0.0, *k3))
    raise camera.error("model", f"is {stated}. Use one of pinhole, brown-conrady, kannala-brandt4")
