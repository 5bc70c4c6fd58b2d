"""Joins the stretches between two losses of tracking into one trajectory."""

from dataclasses import replace

import numpy as np

from vio_gtsam._estimator.frames import Frame
from vio_gtsam._estimator.gauge import gauge_error
from vio_gtsam._estimator.results import Estimate, Event, Status
from vio_gtsam._estimator.window import Window
from vio_gtsam._geometry import UP, exp_so3, skew, transform

_UNSEEN_SPEED_M_S = 1.0  # added to the last good speed
_UNSEEN_TURN_RAD_S = 0.5
_UNKNOWN_ANGLE_RAD = np.pi / np.sqrt(3)  # the sigma of an angle that could be anything


class Continuity:
    """A new stretch begins at the last good pose, and inherits the doubt about where that was."""

    def __init__(self) -> None:
        self._last_good: Estimate | None = None
        self._inherited: tuple[np.ndarray, np.ndarray] | None = None  # a position, a covariance

    def waiting(self, frame: Frame, waiting_for: str) -> Estimate:
        waiting = Estimate(
            frame.t_ns, Status.INITIALISING, tracks=frame.tracks, waiting_for=waiting_for
        )
        if not self._last_good or not self._last_good.state:
            return waiting
        state = replace(self._last_good.state, t_ns=frame.t_ns)
        return replace(waiting, status=Status.LOST, state=state, covariance=self._doubt(frame.t_ns))

    def place(self, window: Window) -> None:
        """Move a new window so that its newest pose continues the trajectory, or begins it."""
        newest = window.motion(-1).pose().matrix()
        if self._last_good and self._last_good.state:
            target = self._last_good.state.T_world_body
        else:
            target = transform(newest[:3, :3], np.zeros(3))
        R = exp_so3(-gauge_error(newest, target)[0][0] * UP)
        T = transform(R, target[:3, 3] - R @ newest[:3, 3])
        for slot in range(len(window.keyframes)):
            motion = window.motion(slot)
            window.set_motion(slot, T @ motion.pose().matrix(), R @ motion.velocity())

    def resume(self, frame: Frame, how: str) -> Event:
        if not self._last_good or not self._last_good.state:
            return Event(frame.t_ns, "initialised", f"Initialised {how}.")
        self._inherited = self._last_good.state.T_world_body[:3, 3], self._doubt(frame.t_ns)
        return Event(frame.t_ns, "recovered", f"Started again {how}, from the last good pose.")

    def passed_on(self, estimate: Estimate) -> Estimate:
        """The estimate with the inherited doubt added."""
        if estimate.status is Status.LOST or not estimate.state:
            return estimate
        if self._inherited:
            joint_m, doubt = self._inherited
            carried = np.diag([1.0, 1, 1, 0, 0, 1])  # gravity gives roll and pitch anew
            carried[:3, 5] = skew(UP) @ (estimate.state.T_world_body[:3, 3] - joint_m)
            estimate = replace(
                estimate, covariance=estimate.covariance + carried @ doubt @ carried.T
            )
        if estimate.status is Status.TRACKING:
            self._last_good = estimate
        return estimate

    def _doubt(self, t_ns: int) -> np.ndarray:
        """The covariance of the last good pose, taken as the pose at a later time."""
        good = self._last_good
        assert good and good.state
        elapsed_s = (t_ns - good.t_ns) * 1e-9
        reach_m = (np.linalg.norm(good.state.v_world_m_s) + _UNSEEN_SPEED_M_S) * elapsed_s
        turn_rad = min(_UNSEEN_TURN_RAD_S * elapsed_s, _UNKNOWN_ANGLE_RAD)
        return good.covariance + np.diag(np.repeat([reach_m, turn_rad], 3) ** 2)
