"""A sensor of your own: a barometer, whose offset is estimated. Run this file to try it."""

from dataclasses import dataclass

import gtsam
import numpy as np

import vio_gtsam

SIGMA_M = 0.05
GATE_CHI2 = 16.0


@dataclass(frozen=True)
class PressureHeight:
    t_ns: int  # by the IMU's clock, at any instant between the frames
    height_m: float


class Barometer(vio_gtsam.CustomSensor):
    name = "barometer"
    measurement = PressureHeight

    def calibration(self) -> list[vio_gtsam.CalibrationVariable]:
        return [vio_gtsam.CalibrationVariable("barometer offset", 0.0, sigmas=1e4, unit="m")]

    def factor(self, reading: PressureHeight, keys: vio_gtsam.KeyframeKeys) -> gtsam.CustomFactor:
        (offset,) = keys.calibration

        def error(_: gtsam.CustomFactor, values: gtsam.Values, slopes: list | None) -> np.ndarray:
            T_world_body = values.atPose3(keys.pose).matrix()
            if slopes is not None:  # a pose's step is a turn and a move, both in the body's axes
                slopes[0] = np.append(np.zeros(3), T_world_body[2, :3])[None]
                slopes[1] = np.ones((1, 1))
            return T_world_body[2, 3] + values.atVector(offset) - reading.height_m

        noise = gtsam.noiseModel.Isotropic.Sigma(1, SIGMA_M)
        return gtsam.CustomFactor(noise, [keys.pose, offset], error)

    def accepts(self, reading: PressureHeight, surprise_chi2: float) -> bool:
        return surprise_chi2 < GATE_CHI2  # a gust, or a door that slams


def fly(with_barometer: bool, offset_m: float = 412.0) -> tuple[float, vio_gtsam.Stream]:
    """A simulated flight with 6 s of darkness. Returns the height's RMS error and the stream."""
    flight = {"path": "walk", "duration_s": 20, "camera_rate_hz": 5, "tracks": 30}
    recording = vio_gtsam.load_recording("sim", {"simulation": flight | {"dark_s": [[10, 16]]}})
    truth, rng = recording.groundtruth, np.random.default_rng(0)
    stream = vio_gtsam.Stream(recording.rig, sensors=[Barometer] if with_barometer else [])
    stream.add(recording.imu)

    def true_height_m(t_ns: int) -> float:
        return np.interp(
            t_ns - truth.t_ns[0], truth.t_ns - truth.t_ns[0], truth.T_world_body[:, 2, 3]
        )

    errors_m = []
    for frame in recording.frames():
        if with_barometer:
            t_ns = frame.t_ns - 70_000_000
            stream.add(PressureHeight(t_ns, true_height_m(t_ns) + rng.normal(offset_m, SIGMA_M)))
        for estimate in stream.add(frame):
            if estimate.state:
                errors_m.append(estimate.state.T_world_body[2, 3] - true_height_m(estimate.t_ns))
    return float(np.std(errors_m)), stream


if __name__ == "__main__":
    print(f"Height error without the barometer: {fly(False)[0]:.3f} m")
    error_m, stream = fly(True)
    offset = stream.calibration().parameters()[-1]
    print(f"With it: {error_m:.3f} m, and {offset.label} is {offset}")
