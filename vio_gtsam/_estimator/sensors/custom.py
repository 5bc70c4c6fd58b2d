"""Users' own sensors and factors. They are stated in the world frame, each at its own instant."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np

from vio_gtsam._errors import InputError, gist
from vio_gtsam._estimator.graph.instants import REACH_S, instants_at, nearest_rows
from vio_gtsam._estimator.graph.measurements import Keyframe
from vio_gtsam._estimator.graph.sensor import DivergedError, Evidence, Sensor
from vio_gtsam._estimator.graph.variables import Covariance
from vio_gtsam._estimator.results import KeyframeKeys
from vio_gtsam._estimator.sensors.gauge import Gauge
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import Linearisation, factor_at_latest, whitened
from vio_gtsam._factors.observation import inverse_adjoint
from vio_gtsam._factors.priors import nullspace
from vio_gtsam._geometry import UP, exp_so3, inverse, median, skew, transform

_PROBES = 0.37, -1.13  # in radians and metres; uneven, so that no symmetry hides both
_SAME_COST = 1e-9
_MOST_PENDING = 10_000
_RECENT, _MISFIT_CHI2 = 10, 9.0  # factors, and their median χ² per row
_CENTRING_STEPS = 3
_AGAINST_THE_GAUGE = (
    "The added factors disagree with the estimate, whose position and yaw the gauge holds. If "
    "they are in a frame of their own, set gauge.mode: free."
)


@dataclass
class _Added:
    """One factor, on stand-in keys for the state at its instant."""

    t_imu_ns: int
    reading: Any
    factor: gtsam.NonlinearFactor
    state: list[int]
    measured: np.ndarray  # (4,) whether it says anything of the world's yaw, x, y and z
    place: tuple[np.ndarray, np.ndarray] | None = None  # its frame's row, and how much later it is
    is_new: bool = True

    @property
    def numbers(self) -> list[int]:
        """Of the keyframes that its instant depends on."""
        assert self.place
        row = self.place[0][0]
        return [int(row["keyframe"]) + later for later in range(1 + int(row["share"] > 0))]


class CustomSensor(Sensor):
    """A sensor of your own, whose measurements each depend on the state at one instant.

    Set `name` and `measurement`, and write `factor`. `calibration`, `accepts` and `learn` are
    optional. The estimator makes a new instance for each start.
    """

    name = "added factors"

    def __init__(self, *graph: Any, gauge: Gauge) -> None:
        super().__init__(*graph)
        self._gauge = gauge
        self._pending: deque[_Added] = deque(maxlen=_MOST_PENDING)  # beyond the newest keyframe
        self._entries: list[_Added] = []
        self._rejected: list[int] = []
        self._recent_chi2: deque[float] = deque(maxlen=_RECENT)
        self._covariance: np.ndarray | None = None  # of the newest state, the world and its own
        self._has_warned = False

    def factor(self, reading: Any, keys: KeyframeKeys) -> gtsam.NonlinearFactor | None:
        """The reading's factor, on the state at its stamp and the sensor's calibration."""
        raise NotImplementedError

    def accepts(self, reading: Any, surprise_chi2: float) -> bool:
        """The outlier test, given the χ² of the reading's error against the prediction."""
        return True

    def learn(self, reading: Any, error_sigmas: np.ndarray) -> None:
        """Each reading's whitened error, after the first update that used it."""

    def take(self, keyframe: Keyframe, readings: list[Any]) -> None:
        for reading in readings:
            self.add(lambda on, reading=reading: self.factor(reading, on), reading.t_ns, reading)  # type: ignore[misc]
        newest_ns, pending = keyframe.frame.t_imu_ns, self._pending
        self._pending = deque((e for e in pending if e.t_imu_ns > newest_ns), _MOST_PENDING)
        for entry in pending:
            if entry.t_imu_ns <= newest_ns and not self._place(entry):
                self._rejected.append(entry.t_imu_ns)

    def add(
        self,
        build: Callable[[KeyframeKeys], gtsam.NonlinearFactor | None],
        t_ns: int | None = None,
        reading: Any = None,
    ) -> None:
        """At a reading's stamp, at one by the frames' clock, or else at the newest keyframe.

        The factor is tried once, and a wrong one changes nothing.
        """
        newest = self.measurements.keyframes[-1]
        offset_ns = 0 if reading else newest.frame.t_imu_ns - newest.frame.t_ns
        t_ns, state = newest.frame.t_ns if t_ns is None else t_ns, keys.state(newest.number)
        try:
            factor = build(KeyframeKeys(t_ns, state[0], state[1], state[2], self.calibration_keys))
        except RuntimeError as error:  # GTSAM's constructors check the noise model's size
            raise InputError(f"The factor cannot be made ({gist(error)}).") from error
        if factor is None and reading:
            return
        entry = _Added(t_ns + offset_ns, reading, factor, state, self._probed(factor, state))
        if reading or entry.t_imu_ns > newest.frame.t_imu_ns:
            self._pending.append(entry)
        elif not self._place(entry):
            age_s = (newest.frame.t_ns - t_ns) / 1e9
            raise InputError(f"The window no longer holds the instant {age_s:.1f} s ago.")

    def factors(self, leaving: list[int]) -> list[gtsam.NonlinearFactor]:
        """An absolute factor truly observes the gauge, so there FEJ has no nullspace to protect."""
        return [
            factor_at_latest(
                self._keys_of(entry),
                lambda local, entry=entry: self._in_local_frame(entry, local),  # type: ignore[misc]
                self.variables.values,
                fej=self.settings.smoother.fej and not entry.measured.any(),
            )
            for entry in self._entries
        ]

    def review(self, leaving: list[int], covariance: Covariance) -> Evidence:
        self._entries = [entry for entry in self._entries if set(leaving).isdisjoint(entry.numbers)]
        new = [entry for entry in self._entries if entry.is_new]
        for entry in new:
            error, entry.is_new = self._linearised(entry, self.variables.values)[0], False
            self._recent_chi2.append(error @ error / len(error))
            if entry.reading:
                self.learn(entry.reading, error)
        newest = keys.state(self.measurements.numbers[-1])
        self._covariance = covariance.of(*newest, keys.WORLD, *self.calibration_keys)
        recent, rejected, self._rejected = np.array(self._recent_chi2), self._rejected, []
        is_off = len(recent) == _RECENT and median(recent) > _MISFIT_CHI2 and bool(new)
        warns = is_off and not self._has_warned and self._gauge.is_contested
        self._has_warned |= warns
        return Evidence(
            misfit=f"The {self.name} and the other sensors disagree" * is_off,
            used=tuple(entry.t_imu_ns for entry in new),
            rejected=tuple(rejected),
            news=(("gauge", _AGAINST_THE_GAUGE),) * warns,
        )

    def _place(self, entry: _Added) -> bool:
        """Returns whether the window holds its instant, and it passes the test."""
        entry.place = nearest_rows(self.measurements, np.array([entry.t_imu_ns]))
        if abs(entry.place[1][0]) > REACH_S:
            return False
        if (unplaced := entry.measured[1:] & ~self._gauge.tied[1:]).any():
            self._centre_world(entry, unplaced)
        elif entry.reading and self._covariance is not None:
            error, jacobian = self._linearised(entry, self.variables.values)[:2]
            spread = jacobian @ self._covariance @ jacobian.T + np.eye(len(error))
            if not self.accepts(entry.reading, float(error @ np.linalg.solve(spread, error))):
                return False
        self._gauge.measured |= entry.measured
        self._entries.append(entry)
        return True

    def _centre_world(self, entry: _Added, axes: np.ndarray) -> None:
        """The first factor on a free position may be stated a continent away from the origin."""
        for _ in range(_CENTRING_STEPS):
            error, jacobian, _ = self._linearised(entry, self.variables.values)
            R_world_local = self._gauge.datum.T_datum_local(self.variables.values)[:3, :3]
            by_shift = -jacobian[:, 16:19] @ R_world_local.T * axes
            self._gauge.shift(-np.linalg.lstsq(by_shift, error, rcond=1e-6)[0])

    def _keys_of(self, entry: _Added) -> list[int]:
        states = [key for number in entry.numbers for key in keys.state(number)]
        return [*states, *[keys.WORLD] * bool(entry.measured.any()), *self.calibration_keys]

    def _in_local_frame(self, entry: _Added, local: gtsam.Values) -> Linearisation:
        error, jacobian, by_keyframes = self._linearised(entry, local)
        by_states = np.split(jacobian[:, :15] @ by_keyframes, len(entry.numbers), axis=1)
        blocks = [block for by_state in by_states for block in np.split(by_state, [6, 9], axis=1)]
        blocks += [jacobian[:, 15:19]] * bool(entry.measured.any())
        own = keys.columns([*self.calibration_keys], local).values()
        return error, blocks + [jacobian[:, 19:][:, part] for part in own]

    def _linearised(
        self, entry: _Added, local: gtsam.Values
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The whitened error; its Jacobian by the state at its instant (15), the world (4) and
        the calibration; and that state's Jacobian by its keyframes' states."""
        T, v, by_keyframes = _state_at(entry, local)
        datum, is_absolute = self._gauge.datum, entry.measured.any()
        T_world_local = datum.T_datum_local(local) if is_absolute else np.eye(4)
        bias = local.atConstantBias(keys.bias(entry.numbers[0]))
        world = self._values(entry.state, T_world_local, T, v, bias, local)
        try:
            error, jacobian = self._evaluated(entry.factor, world, entry.state)
        except Exception as cause:
            name = type(entry.factor).__name__
            raise DivergedError(f"the added {name} failed ({gist(cause)})") from cause
        jacobian[:, 6:9] = jacobian[:, 6:9] @ T_world_local[:3, :3]
        by_world = -jacobian[:, :9] @ nullspace(T, v, datum.pivot_m(local)) * is_absolute
        return error, np.hstack([jacobian[:, :15], by_world, jacobian[:, 15:]]), by_keyframes

    def _probed(self, factor: Any, state: list[int]) -> np.ndarray:
        """(4,) whether its cost changes with the world's yaw, x, y and z."""
        if not isinstance(factor, gtsam.NonlinearFactor):
            raise InputError(f"Return a gtsam.NonlinearFactor, not a {type(factor).__name__}.")
        if not factor.keys() or not set(factor.keys()) <= {*state, *self.calibration_keys}:
            raise InputError("A factor may use only the pose, velocity and bias keys it was given.")
        local = self.variables.values
        T, v, bias = local.atPose3(state[0]).matrix(), local.atVector(state[1]), state[2]
        T_world_local, measured = self._gauge.datum.T_datum_local(local), np.zeros(4, bool)

        def moved(by: np.ndarray) -> gtsam.Values:
            return self._values(state, by @ T_world_local, T, v, local.atConstantBias(bias), local)

        try:
            self._evaluated(factor, moved(np.eye(4)), state)
            cost, p_m = factor.error(moved(np.eye(4))), (T_world_local @ T)[:3, 3]
            for size in _PROBES:
                R = exp_so3(size * UP)
                moves = [
                    transform(R, p_m - R @ p_m),
                    *transform(np.tile(np.eye(3), (3, 1, 1)), size * np.eye(3)),
                ]
                costs = [factor.error(moved(move)) for move in moves]
                measured |= ~np.isclose(costs, cost, rtol=_SAME_COST, atol=_SAME_COST)
        except Exception as error:  # a CustomFactor may raise anything
            raise InputError(
                f"The {type(factor).__name__} cannot be evaluated ({gist(error)}). Check its noise "
                "model, and the keys' types: pose is a Pose3, velocity a 3-vector and bias an "
                "imuBias.ConstantBias."
            ) from error
        measured[0] |= measured[1:3].any()  # positions tell the yaw, once the rig has moved
        return measured

    def _values(
        self,
        state: list[int],
        T_world_local: np.ndarray,
        T_local_body: np.ndarray,
        v_local: np.ndarray,
        bias: gtsam.imuBias.ConstantBias,
        local: gtsam.Values,
    ) -> gtsam.Values:
        """What a factor is evaluated at."""
        values = local.extract([*self.calibration_keys])
        values.insert(state[0], gtsam.Pose3(T_world_local @ T_local_body))
        values.insert(state[1], T_world_local[:3, :3] @ v_local)
        values.insert(state[2], bias)
        return values

    def _evaluated(
        self, factor: gtsam.NonlinearFactor, values: gtsam.Values, state: list[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The whitened error, and its Jacobian by the state and the calibration."""
        error, blocks = whitened(factor)(values)
        columns = keys.columns([*state, *self.calibration_keys], values)
        jacobian = np.zeros((len(error), values.dim()))
        for key, block in zip(factor.keys(), blocks, strict=True):
            jacobian[:, columns[key]] = block
        if not (np.isfinite(error).all() and np.isfinite(jacobian).all()):
            raise ValueError("its error or its Jacobian is not finite")
        return error, jacobian


def _state_at(entry: _Added, local: gtsam.Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pose and the velocity, and the state's Jacobian (15, 15·K) by its K keyframes'."""
    assert entry.place
    numbers = entry.numbers
    body = instants_at(*entry.place, numbers, local)
    T, v, shares = transform(body.R[0], body.p[0]), body.v[0], body.by_keyframe(len(numbers))[0]
    T_keyframes = keys.matrices(local, map(keys.pose, numbers))
    jacobian = np.zeros((15, len(numbers), 15))
    jacobian[:6, :, :6] = np.moveaxis(inverse_adjoint(inverse(T_keyframes) @ T), 0, 1)
    jacobian[6:9, :, 6:9] = np.eye(3)[:, None]
    jacobian *= shares[:, None]
    by_imu = v - shares @ [local.atVector(keys.velocity(number)) for number in numbers]
    jacobian[6:9, 0, :3], jacobian[9:, 0, 9:] = -skew(by_imu) @ T_keyframes[0, :3, :3], np.eye(6)
    return T, v, jacobian.reshape(15, -1)
