"""Camera models. Each is a frozen dataclass that follows `rig.CameraModel`."""

from vio_gtsam._sensors.cameras.double_sphere import DoubleSphere
from vio_gtsam._sensors.cameras.equidistant import Equidistant
from vio_gtsam._sensors.cameras.extended_unified import ExtendedUnified
from vio_gtsam._sensors.cameras.radial_tangential import RadialTangential
from vio_gtsam._sensors.cameras.unified import Unified

__all__ = ["DoubleSphere", "Equidistant", "ExtendedUnified", "RadialTangential", "Unified"]
