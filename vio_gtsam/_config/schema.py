"""The whole configuration, and its settings by dotted key."""

from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from pydantic import Field
from pydantic.fields import FieldInfo

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._config.mapping import MappingSettings
from vio_gtsam._config.section import Origin, RigidTransform, Section
from vio_gtsam._config.simulation import SimulationSettings

AlignmentName = Literal["se3", "sim3", "posyaw", "origin", "none"]


class FrontendSettings(Section):
    """How images become feature tracks."""

    max_tracks: int = Field(150, ge=10, le=2000)
    """Tracks kept at a time. The cameras share them, and one that several see counts once."""
    mask: Path | None = None
    """An image of the first camera's size, black where nothing may be tracked."""
    reduce_images: bool = True
    """Halves large images, down to 640 x 480. Settings in pixels then mean the reduced ones."""


class EvaluationSettings(Section):
    """How the trajectory is compared with ground truth."""

    align: AlignmentName = "se3"
    """The alignment for plots and statistics. ate_rmse_m is SE(3)-aligned whatever this is."""
    pairing: Literal["auto", "interpolate"] = "auto"
    """auto pairs stamps within 10 ms, as evo does, and interpolates if that leaves most out."""
    max_gap_s: float | None = Field(None, gt=0, le=3600)
    """Ground truth is never interpolated over more seconds than this. null: from its rate."""


class OutputSettings(Section):
    """Whose poses are written and published."""

    T_body_base: RigidTransform | None = None
    """The pose of another frame, such as base_link, in the IMU's, as four rows. null: the IMU."""


class ReportSettings(Section):
    """The run's page and plots."""

    enabled: bool = True
    """false skips report.html and the plots, and does not load matplotlib."""


class Config(EstimatorSettings):
    """Every setting of a run. Immutable; `load_config` makes one from files and overrides."""

    dataset: DatasetSettings = DatasetSettings()
    frontend: FrontendSettings = FrontendSettings()
    mapping: MappingSettings = MappingSettings()
    output: OutputSettings = OutputSettings()
    evaluation: EvaluationSettings = EvaluationSettings()
    report: ReportSettings = ReportSettings()
    simulation: SimulationSettings = SimulationSettings()

    _origin: Origin = Origin()


def _fields(section: type[Section], prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    for name, field in section.model_fields.items():
        yield prefix + name, field
        if isinstance(field.default, Section):
            yield from _fields(type(field.default), f"{prefix}{name}.")


_FIELDS = dict(_fields(Config))
SECTIONS = {key: f.default for key, f in _FIELDS.items() if isinstance(f.default, Section)}
SETTINGS = {key: field for key, field in _FIELDS.items() if key not in SECTIONS}
