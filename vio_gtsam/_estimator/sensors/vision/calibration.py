"""The cameras' calibration variables: where each camera is, when it exposes, and its lens."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.graph.calibration import (
    CalibrationEstimate,
    CalibrationVariable,
    EstimatedPart,
    Parameter,
)
from vio_gtsam._estimator.graph.variables import Covariance, Variables
from vio_gtsam._estimator.sensors.vision.lens import Lens, changed, is_adjustable, lens_numbers
from vio_gtsam._factors import keys
from vio_gtsam._geometry import adjoint, inverse, log_so3
from vio_gtsam.cameras import RadialTangential
from vio_gtsam.cameras._resolution import reduction_factor
from vio_gtsam.sensors import Rig

# What a good calibration leaves unknown. The sigmas of a rough one are settings, or stand below.
_EXTRINSIC, _UNKNOWN_EXTRINSIC = np.repeat([1e-3, 3e-3], 3), np.repeat([0.05, 0.1], 3)  # rad, m
_STEREO, _ROUGH_STEREO = np.repeat([4e-4, 2e-4], 3), np.repeat([1e-2, 2e-3], 3)
_ROUGH_BASELINE = 0.1  # as a share of its length
STEREO_COSINE = 0.9  # of the angle between the axes of two cameras that form a pair
_LENS_PX, _LENS_PLAY = 0.3, 0.3
_READOUT_S, _STATED_READOUT_S = 1e-4, 1e-3
_DRIFT = 1e-5
_HELD_OFFSET_S, _ROUGH_OFFSET_S, _SYNCHRONISED_S = 1e-3, 0.1, 5e-5
_STRONG_DISTORTION = 0.1
_NOTABLE_OFFSET_S, _NOTABLE_DRIFT, _NOTABLE_READOUT_S = 0.02, 2e-4, 2e-3


def extrinsics(values: gtsam.Values, cameras: int) -> np.ndarray:
    """T_body_cam (cameras, 4, 4). Another camera's variable is its pose in the first's frame."""
    T = keys.matrices(values, map(keys.extrinsic, range(cameras)))
    T[1:] = T[0] @ T[1:]
    return T


def camera_variables(
    rig: Rig, lenses: list[Lens], settings: EstimatorSettings
) -> Iterator[CalibrationVariable]:
    for camera, lens in enumerate(lenses):
        yield _TimeOffset.of(rig, camera, settings)
        if camera == 0:
            yield _ClockDrift.of(settings)
        yield _Readout.of(rig, camera, settings)
        yield _Extrinsic.of(rig, camera, settings)
        yield _Intrinsics.of(lens, camera, settings, len(lenses) == 1)


@dataclass(kw_only=True)
class _CameraPart(CalibrationVariable):
    camera: int = 0

    @property
    def _label(self) -> str:
        return f"camera {self.camera} " if self.camera else ""

    def _with(self, rig: Rig, **changes: Any) -> Rig:
        cameras = [*rig.cameras]
        cameras[self.camera] = replace(cameras[self.camera], **changes)
        return replace(rig, cameras=tuple(cameras))


def _titled(part: str, camera: int) -> str:
    return f"{part} of camera {camera}" if camera else part


def _batched(settings: EstimatorSettings) -> bool:
    """The other visual factors estimate only the extrinsics and the first time offset."""
    return settings.factors.visual == "vins_batched"


class _Extrinsic(_CameraPart):
    @classmethod
    def of(cls, rig: Rig, camera: int, settings: EstimatorSettings) -> "_Extrinsic":
        priors, estimate = settings.priors, settings.calibration.estimate_extrinsics
        name, title, T = "extrinsic", "camera-to-IMU extrinsic", rig.cameras[0].T_body_cam
        good = _EXTRINSIC
        rough = np.repeat([priors.extrinsic_rotation_rad, priors.extrinsic_translation_m], 3)
        if camera:
            name, title, T = "stereo_extrinsic", "pose", inverse(T) @ rig.cameras[camera].T_body_cam
            if T[2, 2] > STEREO_COSINE:
                baseline = np.append(np.zeros(3), _ROUGH_BASELINE * np.abs(T[:3, 3]))
                good, rough = _STEREO, np.hypot(_ROUGH_STEREO, baseline)
        elif not rig.has_extrinsics:
            rough, estimate = _UNKNOWN_EXTRINSIC, True
        return cls(
            name,
            gtsam.Pose3(T),
            rough,
            key=keys.extrinsic(camera),
            good_sigmas=good,
            estimate=estimate,
            title=_titled(title, camera),
            setting="estimate_extrinsics",
            camera=camera,
        )

    def estimated(
        self, variables: Variables, covariance: Covariance, free: set[int], t_ns: int
    ) -> EstimatedPart:
        """As a pose in the body, which for another camera follows the first's too."""
        T_body_cam, first = extrinsics(variables.values, self.camera + 1), keys.extrinsic(0)
        if not free & {first, self.key}:
            return EstimatedPart(self, T_body_cam[-1], np.zeros(6), False)
        T = inverse(T_body_cam[-1]) @ T_body_cam[0]
        J = np.hstack([adjoint(T[:3, :3], T[:3, 3]) * (self.camera > 0), np.eye(6)])
        sigmas = np.sqrt((J @ covariance.of(first, self.key) @ J.T).diagonal())
        return EstimatedPart(self, T_body_cam[-1], sigmas, True)

    def applied(self, rig: Rig, value: Any) -> Rig:
        return replace(self._with(rig, T_body_cam=value), has_extrinsics=True)

    def parameters(
        self, part: EstimatedPart, estimate: CalibrationEstimate, reference: Rig
    ) -> Iterator[Parameter]:
        was, now = (each.cameras[self.camera].T_body_cam for each in (reference, estimate.rig))
        name, T = f"camera {self.camera}", inverse(was) @ now
        yield Parameter.of(f"{name} turned by", "deg", 2, log_so3(T[:3, :3]), 0, part.sigmas[:3])
        yield Parameter.of(f"{name} moved by", "cm", 2, T[:3, 3], 0, part.sigmas[3:])

    def correction(self, estimate: CalibrationEstimate, given: Rig, is_rough: bool) -> str:
        if not is_rough:
            return ""
        T = inverse(self._of(given)) @ self._of(estimate.rig)
        angle_deg, off_cm = np.degrees(log_so3(T[:3, :3])), 100 * T[:3, 3]
        apart = f"{np.linalg.norm(angle_deg):.1f}° and {np.linalg.norm(off_cm):.1f} cm"
        return f"The {self.title}{' beside the first' * (self.camera > 0)} is off by {apart}"

    def _of(self, rig: Rig) -> np.ndarray:
        T = rig.cameras[self.camera].T_body_cam
        return inverse(rig.cameras[0].T_body_cam) @ T if self.camera else T


class _TimeOffset(_CameraPart):
    @classmethod
    def of(cls, rig: Rig, camera: int, settings: EstimatorSettings) -> "_TimeOffset":
        estimate, good_s = settings.calibration.estimate_time_offset, settings.priors.time_offset_s
        good_s = good_s if estimate else min(good_s, _HELD_OFFSET_S)
        given_s, rough_s = rig.time_offset_s, max(good_s, _ROUGH_OFFSET_S)
        if camera:
            given_s, estimate = rig.cameras[camera].extra_offset_s, estimate and _batched(settings)
            good_s, rough_s = _SYNCHRONISED_S, good_s
        return cls(
            "time_offset",
            given_s,
            rough_s,
            key=keys.time_offset(camera),
            good_sigmas=good_s,
            estimate=estimate and "auto",
            title=_titled("time offset", camera),
            setting="estimate_time_offset",
            camera=camera,
        )

    def estimated(
        self, variables: Variables, covariance: Covariance, free: set[int], t_ns: int
    ) -> EstimatedPart:
        if self.camera or self.key not in free:
            return super().estimated(variables, covariance, free, t_ns)
        by_clock = np.array([1.0, variables.elapsed_s(t_ns)])
        variance = by_clock @ covariance.of(self.key, keys.CLOCK_DRIFT) @ by_clock
        return EstimatedPart(self, [variables.time_offset_s(t_ns)], np.sqrt([variance]), True)

    def applied(self, rig: Rig, value: Any) -> Rig:
        if self.camera:
            return self._with(rig, extra_offset_s=float(value[0]))
        return replace(rig, time_offset_s=float(value[0]))

    def parameters(
        self, part: EstimatedPart, estimate: CalibrationEstimate, reference: Rig
    ) -> Iterator[Parameter]:
        name = f"camera {self.camera} extra offset" if self.camera else "time offset"
        yield Parameter.of(name, "ms", 2, self._of(estimate.rig), self._of(reference), part.sigmas)

    def correction(self, estimate: CalibrationEstimate, given: Rig, is_rough: bool) -> str:
        now_s, stated_s = self._of(estimate.rig), self._of(given)
        if self.camera:
            sentence = f"The {self.title} is {now_s * 1e3:+.1f} ms beside the first"
            return f"{sentence}, not {stated_s * 1e3:+.1f} ms" if is_rough else ""
        drifts = "clock_drift" in estimate.corrected and abs(estimate.clock_drift) > _NOTABLE_DRIFT
        if drifts or abs(now_s - stated_s) - 3 * estimate.time_offset_sigma_s <= _NOTABLE_OFFSET_S:
            return ""
        return f"The time offset is {now_s * 1e3:.0f} ms, not {stated_s * 1e3:.0f} ms"

    def _of(self, rig: Rig) -> float:
        return rig.cameras[self.camera].extra_offset_s if self.camera else rig.time_offset_s


class _ClockDrift(CalibrationVariable):
    @classmethod
    def of(cls, settings: EstimatorSettings) -> "_ClockDrift":
        return cls(
            "clock_drift",
            0.0,
            settings.priors.clock_drift,
            key=keys.CLOCK_DRIFT,
            good_sigmas=_DRIFT,
            estimate=_batched(settings) and settings.calibration.estimate_time_offset and "auto",
            title="clock drift",
            setting="estimate_time_offset",
        )

    def parameters(
        self, part: EstimatedPart, estimate: CalibrationEstimate, reference: Rig
    ) -> Iterator[Parameter]:
        yield Parameter.of(self.title, "ms/s", 3, estimate.clock_drift, 0.0, part.sigmas)

    def correction(self, estimate: CalibrationEstimate, given: Rig, is_rough: bool) -> str:
        if not is_rough or abs(estimate.clock_drift) <= _NOTABLE_DRIFT:
            return ""
        return f"The clocks drift apart by {estimate.clock_drift * 1e3:.1f} ms a second"


class _Readout(_CameraPart):
    @classmethod
    def of(cls, rig: Rig, camera: int, settings: EstimatorSettings) -> "_Readout":
        return cls(
            "readout",
            rig.readout_of(camera) or 0.0,
            settings.priors.readout_s,
            key=keys.readout(camera),
            good_sigmas=_STATED_READOUT_S if rig.readout_of(camera) else _READOUT_S,
            estimate=_batched(settings) and settings.calibration.estimate_readout,
            title=_titled("readout time", camera),
            setting="estimate_readout",
            camera=camera,
        )

    def applied(self, rig: Rig, value: Any) -> Rig:
        if self.camera:
            return self._with(rig, readout_s=float(value[0]))
        others = (replace(c, readout_s=rig.readout_of(i) or 0.0) for i, c in enumerate(rig.cameras))
        cameras = replace(rig.cameras[0], readout_s=None), *[*others][1:]
        return replace(rig, cameras=cameras, readout_s=float(value[0]))

    def parameters(
        self, part: EstimatedPart, estimate: CalibrationEstimate, reference: Rig
    ) -> Iterator[Parameter]:
        now_s, was_s = (each.readout_of(self.camera) or 0.0 for each in (estimate.rig, reference))
        yield Parameter.of(f"{self._label}readout", "ms", 2, now_s, was_s, part.sigmas)

    def correction(self, estimate: CalibrationEstimate, given: Rig, is_rough: bool) -> str:
        now_s, stated_s = (each.readout_of(self.camera) or 0.0 for each in (estimate.rig, given))
        if not is_rough or abs(now_s - stated_s) <= _NOTABLE_READOUT_S:
            return ""
        who = self._label.capitalize() or "The camera "
        return f"{who}has a rolling shutter, with a readout time of {now_s * 1e3:.0f} ms"


class _Intrinsics(_CameraPart):
    @classmethod
    def of(
        cls, lens: Lens, camera: int, settings: EstimatorSettings, is_alone: bool
    ) -> "_Intrinsics":
        """No real lens is just as calibrated, and for one camera the rest shows as a scale drift.

        So its lens has a little play. That of a pair's would spoil the disparities.
        """
        can_change = _batched(settings) and is_adjustable(lens.given)
        estimate = can_change and settings.calibration.estimate_intrinsics
        return cls(
            "intrinsics",
            np.zeros(len(lens.px_per_unit)),
            settings.priors.intrinsics_px / lens.px_per_unit,
            key=keys.lens(camera),
            good_sigmas=_LENS_PX * reduction_factor(lens.given.size_px) / lens.px_per_unit,
            estimate=estimate,
            play=_LENS_PLAY * bool(estimate and is_alone),
            title=_titled("intrinsics", camera),
            setting="estimate_intrinsics",
            camera=camera,
        )

    def applied(self, rig: Rig, value: Any) -> Rig:
        return self._with(rig, model=changed(rig.cameras[self.camera].model, value))

    def parameters(
        self, part: EstimatedPart, estimate: CalibrationEstimate, reference: Rig
    ) -> Iterator[Parameter]:
        now, was = (
            lens_numbers(each.cameras[self.camera].model) for each in (estimate.rig, reference)
        )
        if now is not None and was is not None:
            name, sigmas = f"camera {self.camera}", part.sigmas
            yield Parameter.of(f"{name} focal length", "px", 2, now[0], was[0], sigmas[0] * now[0])
            yield Parameter.of(f"{name} centre", "px", 2, now[1:3], was[1:3], sigmas[1:3])
            yield Parameter.of(f"{name} distortion", "", 4, now[3:], was[3:], sigmas[3:])

    def correction(self, estimate: CalibrationEstimate, given: Rig, is_rough: bool) -> str:
        if not is_rough:
            return ""
        now, was = (each.cameras[self.camera].model for each in (estimate.rig, given))
        if isinstance(now, RadialTangential) and isinstance(was, RadialTangential):
            k1, stated = now.distortion[0], was.distortion[0]
            if abs(stated) > _STRONG_DISTORTION and abs(k1) < abs(stated) / 4:
                return (
                    f"The {self._label}images seem rectified, but the calibration is of raw ones "
                    f"(the distortion k1 is {k1:.2f}, not {stated:.2f})"
                )
        whose = self.title if self.camera else "camera's intrinsics"
        return (
            f"The {whose} do not fit the images (focal length "
            f"{now.focal_px / was.focal_px - 1:+.1%}, or the centre or the distortion)"
        )
