"""How a trajectory is scored and reported."""

from typing import Literal

from pydantic import Field

from vio_gtsam._config.section import Section

AlignmentName = Literal["se3", "sim3", "posyaw", "origin", "none"]


class EvaluationSettings(Section):
    """How the trajectory is compared with ground truth."""

    align: AlignmentName = "se3"
    """The alignment for plots and statistics. ate_rmse_m is SE(3)-aligned whatever this is."""
    pairing: Literal["auto", "interpolate"] = "auto"
    """auto pairs stamps within 10 ms, as evo does, and interpolates if that leaves most out."""
    max_gap_s: float | None = Field(None, gt=0, le=3600)
    """Ground truth is never interpolated over more seconds than this. null: from its rate."""


class ReportSettings(Section):
    """The run's page and plots."""

    enabled: bool = True
    """false skips report.html and the plots, and does not load matplotlib."""
