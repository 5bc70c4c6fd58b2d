"""One folder or file for each sensor. The IMU and the cameras are part of every graph."""

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.graph.sensor import Sensor


def aids_of(settings: EstimatorSettings) -> list[type[Sensor]]:
    """The other sensors that are asked for. Each is loaded only then."""
    aids: list[type[Sensor]] = []
    if settings.wheels.enabled or settings.motion.model == "wheeled":
        from vio_gtsam._estimator.sensors.wheels.sensor import NoSliding, Wheels

        aids.append(Wheels if settings.wheels.enabled else NoSliding)
    if settings.gnss.enabled:
        from vio_gtsam._estimator.sensors.gnss.sensor import Gnss

        aids.append(Gnss)
    return aids
