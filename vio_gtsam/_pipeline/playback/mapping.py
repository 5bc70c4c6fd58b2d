"""A run's mapping: the corrected poses as they come, and the refinement at the end."""

import logging
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from vio_gtsam._config.schema import Config
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._errors import InputError
from vio_gtsam._estimator.results import Estimate, Status
from vio_gtsam._mapping.assembly import (
    earth_doubt,
    every_pose,
    keyframe_states,
    map_of,
    reviewed_placement,
)
from vio_gtsam._mapping.cloud import fused
from vio_gtsam._mapping.depth_views import DepthViews
from vio_gtsam._mapping.mapper import Mapper
from vio_gtsam._mapping.refinement import Refinement, refine_or_warn
from vio_gtsam._mapping.results import MapResult, Progress
from vio_gtsam._mapping.storage import Map, load_map
from vio_gtsam._pipeline.playback.history import RunResult, States
from vio_gtsam.sensors import State, Trajectory

if TYPE_CHECKING:
    from vio_gtsam._evaluation.metrics import Evaluation

_log = logging.getLogger("vio_gtsam")


class RunMapping:
    """Making one reads the map to load, so that a bad one is refused before anything is written."""

    def __init__(self, recording: Recording, config: Config) -> None:
        self._recording, self._config, load = recording, config, config.mapping.load
        if load and not recording.rig.cameras:
            raise InputError(
                f"mapping.load: {recording.name} has no camera, and places are recognised in "
                "images. Use --map alone, which refines the trajectory."
            )
        if load and not recording.has_images:
            raise InputError(
                f"mapping.load: {recording.name} holds tracks, and places are recognised in "
                "images. Run the recording that the tracks were made from."
            )
        depths = None
        if config.depth.enabled and config.mapping.voxel_m and recording.has_images:
            depths = DepthViews(recording.rig, config.depth.sigma_at_1_m, config.mapping.voxel_m)
        self.mapper = Mapper(recording.rig, load_map(load) if load else None, depths)
        self.corrected_state: State | None = None  # of the latest frame
        self.refinement: Refinement | None = None
        self.map: Map | None = None
        self.evaluations: dict[str, Evaluation] = {}  # of the corrected and the refined poses
        self._corrected = States()

    def note(self, estimate: Estimate) -> None:
        """Once the mapper has had it."""
        self.corrected_state = estimate.state and self.mapper.corrected(estimate.state)
        if self.corrected_state:
            self._corrected.add(estimate.t_ns, self.corrected_state)

    def with_corrections(self, result: RunResult) -> RunResult:
        """The odometry's result, with all that is known before the refinement."""
        mapper, corrected = self.mapper, self._corrected.trajectory()
        first_ns, placed_s, doubt = self._recording.frame_t_ns[0], None, reviewed_placement(mapper)
        if mapper.loaded and len(corrected):
            placed_s = float(corrected.t_ns[0] - first_ns) / 1e9
        elif mapper.loaded:
            _log.warning(
                "No place of the map %s was recognised. There are no corrected poses, and the "
                "refined ones and the new map are in this run's own frame.",
                self._config.mapping.load,
            )
        figures = {
            "loops": len(mapper.loops),
            "places": len(mapper.new_places()),
            "placed": bool(len(corrected)) if mapper.loaded else None,
            "placed_s": placed_s,
            "placed_anew_s": [float(t_ns - first_ns) / 1e9 for t_ns in mapper.placed_anew_ns],
            "placement_doubt": doubt or None,
            "corrected": self._scores("corrected", corrected),
            "refined": None,
            "cloud": None,
            "georeferenced": False,
            "fixes": None,
            "refinement": {"outcome": "unfinished"},
        }
        return _with_figures(
            replace(result, map=MapResult(corrected, tuple(mapper.loops))), figures
        )

    def with_refinement(self, result: RunResult, progress: Progress) -> RunResult:
        """It also makes `map`."""
        refinement = self.refinement = refine_or_warn(self.mapper, self._config, progress)
        self.map = map_of(self.mapper, refinement)
        result = self._with_earth(self._with_cloud(result, progress), self.map)
        if not (refinement and result.map):
            outcome = "failed" if self._config.mapping.refine else "skipped"
            return _with_figures(result, {"refinement": {"outcome": outcome}})
        status = result.frames.status[result.frames.t_ns.searchsorted(result.trajectory.t_ns)]
        refined = every_pose(refinement.poses, result.trajectory, status == Status.LOST)
        mapped = replace(
            result.map, refined=refined, landmarks_m=self.map.p_map_m, rig=refinement.rig
        )
        figures = {"refined": self._scores("refined", refined)}
        figures["refinement"] = {
            "outcome": "converged" if refinement.has_converged else "not converged",
            "iterations": refinement.iterations,
            "cpu_s": refinement.cpu_s,
            "merged_landmarks": refinement.merged_landmarks,
        }
        return _with_figures(replace(result, map=mapped), figures)

    def _with_cloud(self, result: RunResult, progress: Progress) -> RunResult:
        if not ((depths := self.mapper.depths) and result.map):
            return result
        rig = self.refinement.rig if self.refinement else result.calibration.rig
        cloud = fused(depths, keyframe_states(self.mapper, self.refinement), rig, progress)
        if count := len(cloud.p_map_m):
            result = replace(result, map=replace(result.map, cloud=cloud))
        else:
            _log.warning(
                "There is no dense cloud: no two depth images agree on a surface that is near "
                "enough for depth.sigma_at_1_m: %g. Check it and depth.unit_m, or raise "
                "mapping.voxel_m.",
                depths.sigma_at_1_m,
            )
        return _with_figures(result, {"cloud": {"points": count, "images": len(depths.kept)}})

    def _with_earth(self, result: RunResult, saved: Map) -> RunResult:
        figures: dict[str, Any] = {"georeferenced": saved.earth is not None}
        if self.refinement and len(distances_m := self.refinement.fix_distances_m):
            rms_m = np.sqrt(np.mean(distances_m**2))
            figures["fixes"] = {"used": len(distances_m), "rms_m": rms_m}
        elif self._config.gnss.enabled and not saved.earth:
            why = "no fix placed the run on the Earth" if self.refinement else "it is not refined"
            _log.warning("The map is not georeferenced, as %s.", why)
        if doubt := earth_doubt(saved, self.refinement):
            figures["placement_doubt"] = doubt
        mapped = result.map and replace(result.map, earth=saved.earth)
        return _with_figures(replace(result, map=mapped), figures)

    def _scores(self, name: str, trajectory: Trajectory) -> dict[str, Any] | None:
        truth, frame_t_ns = self._recording.groundtruth, self._recording.frame_t_ns
        if truth is None or not len(trajectory):
            return None
        from vio_gtsam._evaluation.metrics import evaluate

        try:
            evaluation = evaluate(trajectory, truth, self._config.evaluation, None, frame_t_ns)
        except InputError as error:
            _log.warning("The %s trajectory is not scored. %s", name, error)
            return None
        self.evaluations[name] = evaluation
        return {key: x for key, x in evaluation.as_dict().items() if not key.startswith("nees")}


def _with_figures(result: RunResult, figures: dict[str, Any]) -> RunResult:
    mapping = result.metrics.get("mapping", {}) | figures
    return replace(result, metrics=result.metrics | {"mapping": mapping})
