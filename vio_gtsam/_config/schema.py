"""The whole configuration, and its settings by dotted key."""

from collections.abc import Iterator

from pydantic.fields import FieldInfo

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._config.evaluation import EvaluationSettings, ReportSettings
from vio_gtsam._config.frontend import FrontendSettings
from vio_gtsam._config.section import Section
from vio_gtsam._config.simulation import SimulationSettings


class Config(EstimatorSettings):
    """Every setting of a run. Immutable; `load_config` makes one from files and overrides."""

    dataset: DatasetSettings = DatasetSettings()
    frontend: FrontendSettings = FrontendSettings()
    evaluation: EvaluationSettings = EvaluationSettings()
    report: ReportSettings = ReportSettings()
    simulation: SimulationSettings = SimulationSettings()


def _fields(section: type[Section], prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    for name, field in section.model_fields.items():
        yield prefix + name, field
        if isinstance(field.default, Section):
            yield from _fields(type(field.default), f"{prefix}{name}.")


_FIELDS = dict(_fields(Config))
SECTIONS = {key: f.default for key, f in _FIELDS.items() if isinstance(f.default, Section)}
SETTINGS = {key: field for key, field in _FIELDS.items() if key not in SECTIONS}
