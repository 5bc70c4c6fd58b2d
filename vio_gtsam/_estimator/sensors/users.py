"""Users' factors, which are stated in the world frame, on the window's local variables."""

from collections.abc import Callable
from typing import NamedTuple

import gtsam
import numpy as np

from vio_gtsam._errors import InputError, gist
from vio_gtsam._estimator.graph.gauge import Gauge
from vio_gtsam._estimator.graph.graph import Graph
from vio_gtsam._estimator.graph.measurements import Measurements
from vio_gtsam._estimator.graph.variables import Variables
from vio_gtsam._estimator.health import DivergedError
from vio_gtsam._estimator.results import KeyframeKeys
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import Linearisation, Residual, factor_at_latest, whitened
from vio_gtsam._factors.priors import nullspace
from vio_gtsam._geometry import UP, exp_so3, transform

_PARTS = slice(0, 6), slice(6, 9), slice(9, 15)  # of a state: pose, velocity and bias
_PROBES = 0.37, -1.13  # in radians and metres; uneven, so that no symmetry hides both
_SAME_COST = 1e-9


class _AddedFactor(NamedTuple):
    keyframe: int
    factor: gtsam.NonlinearFactor
    is_absolute: bool  # whether it says anything of position or yaw


class WorldFactors:
    def __init__(self, gauge: Gauge, graph: Graph) -> None:
        self._gauge, self._graph = gauge, graph
        self._entries: list[_AddedFactor] = []

    def add(self, build: Callable[[KeyframeKeys], gtsam.NonlinearFactor]) -> None:
        """On the newest keyframe. The factor is tried once, and a wrong one changes nothing."""
        keyframe, local = self._graph.newest, self._graph.variables.values
        state = keys.state(keyframe.number)
        try:
            factor = build(KeyframeKeys(keyframe.frame.t_ns, *state))
        except RuntimeError as error:  # GTSAM's constructors check the noise model's size
            raise InputError(f"The factor cannot be made ({gist(error)}).") from error
        if not isinstance(factor, gtsam.NonlinearFactor):
            raise InputError(f"Return a gtsam.NonlinearFactor, not a {type(factor).__name__}.")
        if not factor.keys() or not set(factor.keys()) <= set(state):
            raise InputError("A factor may use only the pose, velocity and bias keys it was given.")
        T_world_local = self._gauge.T_world_local(local)
        try:
            _linearised(factor, _state_in(T_world_local, local, state), state)
            measured = _measured(factor, _state_in(T_world_local, local, state), state)
        except Exception as error:  # a CustomFactor may raise anything
            raise InputError(
                f"The {type(factor).__name__} cannot be evaluated ({gist(error)}). Check its noise "
                "model, and the keys' types: pose is a Pose3, velocity a 3-vector and bias an "
                "imuBias.ConstantBias."
            ) from error
        self._entries.append(_AddedFactor(keyframe.number, factor, bool(measured.any())))
        self._gauge.measured |= measured

    def factors(
        self, measurements: Measurements, variables: Variables, leaving: list[int]
    ) -> list[gtsam.NonlinearFactor]:
        """An absolute factor truly observes the gauge, so there FEJ has no nullspace to protect."""
        self._entries = [entry for entry in self._entries if entry.keyframe in measurements.numbers]
        return [
            factor_at_latest(
                [*keys.state(entry.keyframe), *[keys.WORLD] * entry.is_absolute],
                self._in_local_frame(entry),
                variables.values,
                fej=self._graph.settings.smoother.fej and not entry.is_absolute,
            )
            for entry in self._entries
        ]

    def _in_local_frame(self, entry: _AddedFactor) -> Residual:
        gauge, state = self._gauge, keys.state(entry.keyframe)

        def residual(local: gtsam.Values) -> Linearisation:
            T_world_local = gauge.T_world_local(local) if entry.is_absolute else np.eye(4)
            try:
                error, by_state = _linearised(
                    entry.factor, _state_in(T_world_local, local, state), state
                )
            except Exception as cause:
                name = type(entry.factor).__name__
                raise DivergedError(f"the added {name} failed ({gist(cause)})") from cause
            by_state[:, _PARTS[1]] = by_state[:, _PARTS[1]] @ T_world_local[:3, :3]
            jacobians = [by_state[:, part] for part in _PARTS]
            if entry.is_absolute:
                T_local_body, v_local = local.atPose3(state[0]).matrix(), local.atVector(state[1])
                along_gauge = nullspace(T_local_body, v_local, gauge.pivot_m(local))
                jacobians.append(-by_state[:, :9] @ along_gauge)
            return error, jacobians

        return residual


def _state_in(T_new_old: np.ndarray, old: gtsam.Values, state: list[int]) -> gtsam.Values:
    (pose, velocity, bias), new = state, gtsam.Values()
    new.insert(pose, gtsam.Pose3(T_new_old @ old.atPose3(pose).matrix()))
    new.insert(velocity, T_new_old[:3, :3] @ old.atVector(velocity))
    new.insert(bias, old.atConstantBias(bias))
    return new


def _linearised(
    factor: gtsam.NonlinearFactor, values: gtsam.Values, state: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The whitened residual (m,), and its Jacobian (m, 15)."""
    error, blocks = whitened(factor)(values)
    by_state = np.zeros((len(error), 15))
    for key, block in zip(factor.keys(), blocks, strict=True):
        by_state[:, _PARTS[state.index(key)]] = block
    if not (np.isfinite(error).all() and np.isfinite(by_state).all()):
        raise ValueError("its error or its Jacobian is not finite")
    return error, by_state


def _measured(factor: gtsam.NonlinearFactor, world: gtsam.Values, state: list[int]) -> np.ndarray:
    """(4,) whether its cost changes with the world's yaw, x, y and z."""
    cost, p_m = factor.error(world), world.atPose3(state[0]).translation()
    measured = np.zeros(4, bool)
    for size in _PROBES:
        R = exp_so3(size * UP)
        moves = [transform(R, p_m - R @ p_m), *(transform(np.eye(3), size * e) for e in np.eye(3))]
        costs = [factor.error(_state_in(T, world, state)) for T in moves]
        measured |= ~np.isclose(costs, cost, rtol=_SAME_COST, atol=_SAME_COST)
    measured[0] |= measured[1:3].any()  # positions tell the yaw, once the rig has moved
    return measured
