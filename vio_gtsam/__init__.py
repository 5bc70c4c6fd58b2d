"""Visual-inertial odometry on GTSAM.

`run` processes a recording in one call; `Odometry` takes measurements as they arrive.
Each name is imported on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

_MODULE_OF = {
    "run": "_pipeline.api",
    "RunResult": "_pipeline.playback.history",
    "Odometry": "_pipeline.odometry",
    "Stream": "_pipeline.odometry",
    "CustomSensor": "_estimator.sensors.custom",
    "CalibrationVariable": "_estimator.graph.calibration",
    "Config": "_config.schema",
    "load_config": "_config.loading",
    "load_recording": "_pipeline.api",
    "Recording": "_datasets.recording",
    "read_gnss": "_pipeline.api",
    "read_rig": "_pipeline.api",
    "Rig": "sensors",
    "State": "sensors",
    "Trajectory": "sensors",
    "Estimate": "_estimator.results",
    "KeyframeKeys": "_estimator.results",
    "Status": "_estimator.results",
    "MapResult": "_mapping.results",
    "Loop": "_mapping.results",
    "run_study": "_studies.running",
    "fixed_gauge_covariance": "_estimator.solvers.gauge_covariance",
    "VioError": "_errors",
    "InputError": "_errors",
    "EstimationError": "_errors",
}
__all__ = list(_MODULE_OF)

if TYPE_CHECKING:
    from vio_gtsam._config.loading import load_config as load_config
    from vio_gtsam._config.schema import Config as Config
    from vio_gtsam._datasets.recording import Recording as Recording
    from vio_gtsam._errors import EstimationError as EstimationError
    from vio_gtsam._errors import InputError as InputError
    from vio_gtsam._errors import VioError as VioError
    from vio_gtsam._estimator.graph.calibration import CalibrationVariable as CalibrationVariable
    from vio_gtsam._estimator.results import Estimate as Estimate
    from vio_gtsam._estimator.results import KeyframeKeys as KeyframeKeys
    from vio_gtsam._estimator.results import Status as Status
    from vio_gtsam._estimator.sensors.custom import CustomSensor as CustomSensor
    from vio_gtsam._estimator.solvers.gauge_covariance import (
        fixed_gauge_covariance as fixed_gauge_covariance,
    )
    from vio_gtsam._mapping.results import Loop as Loop
    from vio_gtsam._mapping.results import MapResult as MapResult
    from vio_gtsam._pipeline.api import load_recording as load_recording
    from vio_gtsam._pipeline.api import read_gnss as read_gnss
    from vio_gtsam._pipeline.api import read_rig as read_rig
    from vio_gtsam._pipeline.api import run as run
    from vio_gtsam._pipeline.odometry import Odometry as Odometry
    from vio_gtsam._pipeline.odometry import Stream as Stream
    from vio_gtsam._pipeline.playback.history import RunResult as RunResult
    from vio_gtsam._studies.running import run_study as run_study
    from vio_gtsam.sensors import Rig as Rig
    from vio_gtsam.sensors import State as State
    from vio_gtsam.sensors import Trajectory as Trajectory


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
