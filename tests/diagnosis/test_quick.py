from dataclasses import replace

import numpy as np
import pytest

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._config.simulation import SimulationSettings
from vio_gtsam._diagnosis import Finding, act_on, quick_findings
from vio_gtsam._errors import InputError
from vio_gtsam._simulation.paths import PATHS
from vio_gtsam._simulation.simulator import simulate

GOOD = simulate(SimulationSettings(duration_s=10, stereo=True))
T_NS, GYRO, ACCEL = GOOD.imu.t_ns, GOOD.imu.gyro_rad_s, GOOD.imu.accel_m_s2
LEFT = GOOD.rig.cameras[0]


def imu(**changes):
    return replace(GOOD, imu=replace(GOOD.imu, **changes))


def rig(**changes):
    return replace(GOOD, rig=replace(GOOD.rig, **changes))


def in_millimetres(camera):
    T = camera.T_body_cam.copy()
    T[:3, 3] *= 1000
    return replace(camera, T_body_cam=T)


def faults(recording, **settings):
    findings = quick_findings(recording, DatasetSettings(**settings))
    return {finding.check: finding for finding in findings if finding.severity != "ok"}


BAD_RECORDINGS = {
    "gyro in degrees": (imu(gyro_rad_s=np.degrees(GYRO)), "error", "gyro range", "unit: deg/s"),
    "accel in g": (imu(accel_m_s2=ACCEL / 9.81), "error", "gravity", "accel_unit: g"),
    "all zero": (imu(gyro_rad_s=0 * GYRO, accel_m_s2=0 * ACCEL), "error", "gravity", "zero"),
    "dead gyro": (imu(gyro_rad_s=0 * GYRO), "error", "gyro range", "zero"),
    "no gravity": (imu(accel_m_s2=ACCEL - ACCEL.mean(0)), "error", "gravity", "taken out"),
    "weak accel": (imu(accel_m_s2=ACCEL * 0.8), "warning", "gravity", "scale"),
    "swapped": (imu(gyro_rad_s=ACCEL, accel_m_s2=GYRO), "error", "swapped sensors", "accel: true"),
    "saturated": (imu(gyro_rad_s=(4 * GYRO).clip(-2.2, 2.2)), "warning", "saturation", "2.2 rad/s"),
    "clocks apart": (imu(t_ns=T_NS + 500 * 10**9), "error", "clock overlap", "offset_s: 499.70"),
    "short IMU": (replace(GOOD, imu=GOOD.imu[:1000]), "warning", "clock overlap", "47%"),
    "no IMU": (replace(GOOD, imu=GOOD.imu[:1]), "error", "length", "1 IMU samples"),
    "out of order": (imu(t_ns=np.roll(T_NS, 1)), "error", "order", "1 IMU samples"),
    "slow IMU": (replace(GOOD, imu=GOOD.imu[::10]), "warning", "IMU rate", "20 Hz"),
    "other IMU": (replace(GOOD, imu=GOOD.imu[::2]), "warning", "IMU rate", "states 200 Hz"),
    "slow camera": (
        replace(GOOD, frame_t_ns=GOOD.frame_t_ns[::10]),
        "warning",
        "camera rate",
        "2 Hz",
    ),
    "IMU gap": (
        replace(GOOD, imu=GOOD.imu[np.r_[:400, 459:2100]]),
        "warning",
        "IMU gaps",
        "0.300 s",
    ),
    "bursts": (
        imu(t_ns=T_NS - np.arange(len(T_NS)) % 4 * 4_900_000),
        "warning",
        "IMU gaps",
        "bursts",
    ),
    "frame gap": (
        replace(GOOD, frame_t_ns=GOOD.frame_t_ns[np.r_[:50, 89:200]]),
        "warning",
        "camera gaps",
        "2.000 s",
    ),
    "variance": (
        rig(imu=replace(GOOD.rig.imu, gyro_noise_density=3e-8)),
        "warning",
        "noise values",
        "gyroscope_noise",
    ),
    "millimetres": (rig(cameras=(in_millimetres(LEFT),)), "warning", "lever arm", "metres"),
    "no baseline": (rig(cameras=(LEFT, LEFT)), "warning", "stereo baseline", "cameras: [0]"),
}


@pytest.mark.parametrize("name", BAD_RECORDINGS)
def test_each_fault_is_named_and_nothing_else(name):
    recording, severity, check, words = BAD_RECORDINGS[name]
    found = faults(recording)
    assert list(found) == [check]
    assert found[check].severity == severity
    assert words in str(found[check])


@pytest.mark.parametrize("path", PATHS)
def test_good_recordings_have_no_faults(path):
    assert faults(simulate(SimulationSettings(path=path, stereo=True))) == {}


def test_a_setting_that_causes_the_fault_is_taken_back():
    in_g = faults(imu(accel_m_s2=ACCEL * 9.81), accel_unit="g")
    assert "accel_unit: m/s^2" in in_g["gravity"].remedy
    swapped = faults(BAD_RECORDINGS["swapped"][0], swap_gyro_accel=True)
    assert "swap_gyro_accel: false" in swapped["swapped sensors"].remedy
    shifted = faults(BAD_RECORDINGS["clocks apart"][0], time_offset_s=-500)
    assert "time_offset_s: -0.29" in shifted["clock overlap"].remedy


def test_warnings_are_logged_and_errors_raised(caplog):
    with pytest.raises(InputError, match=r"^c: Bad\. Mend it\.$"):
        act_on(
            [
                Finding("ok", "a", "Fine."),
                Finding("error", "c", "Bad.", "Mend it."),
                Finding("warning", "b", "Odd."),
            ]
        )
    assert caplog.messages == ["b: Odd."]
