"""What mapping gives back. Importing this loads no image library."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vio_gtsam._mapping.georeference import Georeference
from vio_gtsam.sensors import Rig, Trajectory

Progress = Callable[[str, int, int], None]  # what is being done, how much of it is, and of how much


@dataclass(frozen=True)
class Loop:
    """A keyframe that saw again what an earlier one of the same run had seen."""

    t_ns: int
    match_t_ns: int
    inliers: int
    T_match_body: np.ndarray  # (4, 4) as measured: the body at `t_ns`, in the body at `match_t_ns`


@dataclass(frozen=True)
class Cloud:
    """The surfaces that the depth images show, with a point for each voxel."""

    p_map_m: np.ndarray  # (n, 3)
    rgb: np.ndarray  # (n, 3) uint8
    voxel_m: float


@dataclass(frozen=True)
class MapResult:
    """What `mapping.enabled` adds to a run. All is in the map's frame."""

    corrected: Trajectory  # causal; with `mapping.load`, from the first fix on
    loops: tuple[Loop, ...]
    # These three are None if the run was not refined.
    refined: Trajectory | None = None  # a pose for each of the odometry's
    landmarks_m: np.ndarray | None = None  # (n, 3)
    rig: Rig | None = None
    cloud: Cloud | None = None  # with depth images
    earth: Georeference | None = None  # from GNSS, in this run or in those of the loaded map
