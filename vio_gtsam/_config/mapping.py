"""The settings of maps."""

from pathlib import Path

from pydantic import Field

from vio_gtsam._config.section import Section


class MappingSettings(Section):
    """Loop closure, relocalisation and the refinement. The odometry is the same without them."""

    enabled: bool = False
    """Close loops, refine the trajectory at the end and save the map. --map sets it."""
    load: Path | None = None
    """An earlier run's map folder, to be placed in and to extend. It enables mapping."""
    refine: bool = True
    """false skips the final adjustment; the map is then saved as the pose graph has it."""
    colmap: bool = True
    """Whether the refined places are also written as a COLMAP model, with their images."""
    voxel_m: float | None = Field(default=0.03, ge=0.005, le=10)
    """With depth images, the dense cloud has one point in each cube of this side. null: none."""

    @property
    def is_on(self) -> bool:
        return self.enabled or self.load is not None
