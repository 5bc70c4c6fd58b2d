"""Why a figure means less than it seems to."""

import numpy as np

from vio_gtsam._evaluation.alignment import spread_m
from vio_gtsam._evaluation.pairing import Pairs
from vio_gtsam._sensors.state import Trajectory

# Positions fix a rotation only if they spread in two directions by more than their error, and this.
_NO_MOTION_M = 0.01
_MOSTLY_SCORED = 0.9


def pairing_notes(pairs: Pairs, estimate: Trajectory) -> list[str]:
    notes = []
    if pairs.interpolated:
        notes.append("The ground truth was interpolated, so evo's own tools may differ.")
    scored = len(np.unique(pairs.t_ns))
    if scored < _MOSTLY_SCORED * len(estimate):
        notes.append(f"Only {scored} of the {len(estimate)} poses have ground truth to score them.")
    return notes


def shape_notes(T_truth: np.ndarray, ate_rmse_m: float) -> list[str]:
    along_m, across_m, _ = spread_m(T_truth)
    if along_m < _NO_MOTION_M:
        return [
            "The rig stood still, so positions fix neither the alignment's rotation nor a scale. "
            "ATE in metres holds; for degrees, align by origin."
        ]
    if across_m < _NO_MOTION_M or across_m < ate_rmse_m < along_m:
        return [
            "The path is close to a straight line, so positions do not fix the alignment's "
            "rotation about it. ATE in metres holds; for degrees, align by posyaw."
        ]
    return []
