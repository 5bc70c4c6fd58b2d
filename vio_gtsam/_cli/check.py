"""`vio-gtsam check`."""

import textwrap
from dataclasses import replace
from typing import TYPE_CHECKING

from vio_gtsam._cli.options import (
    Assignments,
    Presets,
    Source,
    WithDepth,
    WithGnss,
    WithWheels,
    configured,
    switched_on,
)
from vio_gtsam._errors import InputError

if TYPE_CHECKING:
    from vio_gtsam._config.schema import Config
    from vio_gtsam._datasets.recording import Recording
    from vio_gtsam._diagnosis import Finding
    from vio_gtsam.sensors import TrackedFrame

_LINE_WIDTH = 100


def check(
    source: Source,
    assignments: Assignments = None,
    presets: Presets = None,
    gnss: WithGnss = False,
    wheels: WithWheels = False,
    depth: WithDepth = False,
) -> None:
    """Diagnose a recording and its calibration, and name the settings that mend them."""
    config = configured(
        source, switched_on(assignments, gnss=gnss, wheels=wheels, depth=depth), presets
    )

    from vio_gtsam._diagnosis import Finding, quick_findings
    from vio_gtsam._pipeline.outputs.metrics import collected_warnings
    from vio_gtsam._pipeline.playback.sources import load_recording

    with collected_warnings() as warnings:
        recording = load_recording(config)
        findings = _shown(quick_findings(recording, config.dataset))
        if _errors(findings):
            print("The sensors are compared with each other once these errors are mended.")
        else:
            findings += _shown(_motion_findings(recording, config, findings))
    findings += _shown([Finding("warning", "reading", warning) for warning in warnings])

    if errors := _errors(findings):
        raise InputError(f"{recording.name} cannot be used as it is. See: {', '.join(errors)}.")
    count = sum(finding.severity == "warning" for finding in findings)
    print(f"\n{recording.name}: no errors, {count} warning{'' if count == 1 else 's'}.")


def _motion_findings(
    recording: "Recording", config: "Config", earlier: list["Finding"]
) -> list["Finding"]:
    from vio_gtsam._diagnosis import MotionWatcher
    from vio_gtsam._pipeline.playback import trials
    from vio_gtsam._pipeline.playback.aid_trial import aid_trial_findings
    from vio_gtsam._pipeline.stream.tracking import seen_frames

    findings: list[Finding] = []
    frames: list[TrackedFrame] = []
    if recording.rig.cameras:
        watcher = MotionWatcher(recording.rig, recording.imu, config.dataset)
        # The gyro is on trial, so it does not guide the tracker.
        for seen in seen_frames(replace(recording, imu=recording.imu[:0]), config.frontend):
            watcher.collect(seen.tracks)
            if len(frames) < trials.MOST_FRAMES:
                frames.append(seen.tracks)
        findings = watcher.findings() + trials.picture_findings(recording, config, frames)
        if not _errors(findings):
            findings += trials.estimator_findings(recording, config, frames, earlier + findings)
    if not _errors(findings):
        findings += aid_trial_findings(recording, config, frames)
    return findings


def _errors(findings: list["Finding"]) -> list[str]:
    return [finding.check for finding in findings if finding.severity == "error"]


def _shown(findings: list["Finding"]) -> list["Finding"]:
    for finding in findings:
        label = f"{finding.severity:8} {finding.check:20} "
        indent = " " * len(label)
        evidence = textwrap.wrap(finding.evidence, _LINE_WIDTH - len(label), break_long_words=False)
        print(label + f"\n{indent}".join(evidence), flush=True)
        if finding.remedy:  # on one line, so that a setting can be copied
            print(indent + finding.remedy, flush=True)
    return findings
