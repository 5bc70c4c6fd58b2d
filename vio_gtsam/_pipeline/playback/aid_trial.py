"""What a run would make of the fixes and the wheels, from a trial on the recording's start."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace

from vio_gtsam._config.loading import load_config
from vio_gtsam._config.schema import Config
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._diagnosis import Finding
from vio_gtsam._estimator.graph.calibration import CalibrationEstimate, Parameter
from vio_gtsam._estimator.sensors import aids_of
from vio_gtsam._pipeline.stream.driver import Driver
from vio_gtsam._pipeline.stream.tracking import measurements_of
from vio_gtsam.sensors import TrackedFrame

_WITHOUT_FRAMES_NS = 120 * 10**9
_MOST_REJECTED_SHARE = 0.5


def aid_trial_findings(
    recording: Recording, config: Config, frames: Sequence[TrackedFrame]
) -> Iterator[Finding]:
    """`frames` are the recording's first, tracked."""
    if not (names := [sensor.name for sensor in aids_of(config) if sensor.measurement]):
        return
    first_ns = int(recording.frame_t_ns[0])
    last_ns = frames[-1].t_ns if frames else first_ns + _WITHOUT_FRAMES_NS
    tracked = replace(recording, frames=lambda: iter(frames), has_images=False, depth_images=None)
    driver = Driver(recording.rig, load_config(config, {"initialization.method": "auto"}))
    reached_ns = first_ns
    with closing(measurements_of(tracked)) as measurements:
        for measurement in measurements:
            driver.add(measurement)
            reached_ns = max([reached_ns, *(estimate.t_ns for _, estimate in driver.steps())])
            if reached_ns >= last_ns:
                break
    verdict, span = driver.estimator.verdict, f"In the first {(reached_ns - first_ns) / 1e9:.0f} s"
    for name in names:
        used, rejected = verdict.used[name], verdict.rejected[name]
        evidence = f"{span}, a trial run used {used} readings and rejected {rejected}."
        if used and rejected <= _MOST_REJECTED_SHARE * (used + rejected):
            yield Finding("ok", name, evidence)
        else:
            remedy = f"Check that the rig moves by then, the log's units, and {name}.time_offset_s."
            yield Finding("warning", name, evidence, remedy)
    if found := aid_parameters(driver.estimator.calibration()):
        texts = (f"{each.name} {each} {each.unit}".rstrip() for each in found)
        yield Finding("ok", "vehicle", f"It found: {'; '.join(texts)}.")


def aid_parameters(estimate: CalibrationEstimate) -> list[Parameter]:
    """Those that a rig has no place for: each of a rig's own has a `calibration` setting."""
    parts = tuple(part for part in estimate._parts if not part.variable.setting)
    return replace(estimate, _parts=parts).parameters()
