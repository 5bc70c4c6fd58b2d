"""Where factors come from: the IMU, vision, standstills, the gauge, priors and users."""

from typing import Protocol

import gtsam

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.graph.measurements import Measurements
from vio_gtsam._estimator.graph.variables import Variables
from vio_gtsam._factors.adapters import factor_at_latest, whitened


class FactorSource(Protocol):
    def factors(
        self, measurements: Measurements, variables: Variables, leaving: list[int]
    ) -> list[gtsam.NonlinearFactor]:
        """All of its factors that no marginal prior holds yet. Every update asks anew.

        Those that touch a variable of the `leaving` keyframes then go into the marginal prior.
        """


class StoredFactors:
    """A source of factors that are made once, and last until a variable of theirs leaves."""

    def __init__(self, settings: EstimatorSettings) -> None:
        self._settings = settings
        self._stored: list[tuple[list[int], gtsam.NonlinearFactor]] = []

    def add(self, factor: gtsam.NonlinearFactor) -> None:
        self._stored.append((factor.keys(), factor))

    def factors(
        self, measurements: Measurements, variables: Variables, leaving: list[int]
    ) -> list[gtsam.NonlinearFactor]:
        latest = variables.values
        self._stored = [(on, factor) for on, factor in self._stored if all(map(latest.exists, on))]
        if self._settings.smoother.fej:  # the smoother linearises at the first estimates by itself
            return [factor for _, factor in self._stored]
        return [factor_at_latest(on, whitened(f), latest, fej=False) for on, f in self._stored]
