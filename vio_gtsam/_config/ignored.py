"""Settings that were changed, but that another setting leaves without effect."""

import logging

from vio_gtsam._config.loading import changed_settings
from vio_gtsam._config.schema import Config

_log = logging.getLogger("vio_gtsam")


def warn_of_idle_settings(config: Config) -> None:
    has_wheels = config.wheels.enabled
    is_wheeled = has_wheels or config.motion.model == "wheeled"
    from_truth = config.initialization.method == "groundtruth"
    # The starts of keys, whether they are in use, and what would put them to use.
    conditions = (
        (("gauge.prior_weight",), config.gauge.mode == "prior", "gauge.mode: prior"),
        (("priors.groundtruth.",), from_truth, "initialization.method: groundtruth"),
        (("zero_velocity.",), config.zero_velocity.enabled, "zero_velocity.enabled: true"),
        (("mapping.",), config.mapping.is_on, "--map"),
        (("gnss.", "dataset.topics.gnss"), config.gnss.enabled, "--gnss"),
        (("wheels.T_imu",), is_wheeled, "--wheels or motion.model: wheeled"),
        (("wheels.path", "wheels.time", "dataset.topics.wheels"), has_wheels, "--wheels"),
        (("depth.", "dataset.topics.depth"), config.depth.enabled, "--depth"),
    )
    for key in changed_settings(config):
        for starts, is_used, needed in conditions:
            if key.startswith(starts) and not is_used and not key.endswith(".enabled"):
                _log.warning("%s is ignored: it applies only with %s.", key, needed)
