"""Visual-inertial bundle adjustment of every keyframe, with the calibration free."""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._config.schema import Config
from vio_gtsam._errors import EstimationError
from vio_gtsam._estimator.graph.calibration import CalibrationEstimate
from vio_gtsam._estimator.graph.graph import Graph
from vio_gtsam._estimator.graph.measurements import Reading
from vio_gtsam._estimator.graph.priors import CalibrationPriors
from vio_gtsam._estimator.graph.variables import Covariance
from vio_gtsam._estimator.results import Landmarks
from vio_gtsam._estimator.sensors.gauge import gauge_noise
from vio_gtsam._estimator.solvers.batch import solve
from vio_gtsam._estimator.solvers.sparse_batch import Part, sparse_model_at
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import graph_of
from vio_gtsam._geometry import inverse, level_transform, moved
from vio_gtsam._mapping.anchors import NO_HOME
from vio_gtsam._mapping.georeference import Georeference
from vio_gtsam._mapping.keyframes import MapKeyframe
from vio_gtsam._mapping.mapper import Mapper
from vio_gtsam._mapping.merging import merge_landmarks
from vio_gtsam._mapping.results import Progress
from vio_gtsam._mapping.sections import MapSection
from vio_gtsam._mapping.world import in_frame
from vio_gtsam.factors import gauge_factor
from vio_gtsam.sensors import Rig, State, Trajectory

_log = logging.getLogger("vio_gtsam")
_SECTION_KEYFRAMES, _AROUND = 10, 3
_FIRST_DAMPING = 1e-11  # the start is near, and any more would hold back the scale of a long path
_CONVERGED_CHI2_PER_KEYFRAME, _STALL_CHI2_PER_KEYFRAME = 0.2, 3.0
_MAX_ITERATIONS = 12
_LOOSE = gtsam.noiseModel.Isotropic.Sigma(4, 1.0)  # holds what a loss has cut off from the rest


@dataclass(frozen=True)
class Refinement:
    poses: Trajectory  # of the keyframes, and of the frames that the IMU places between them
    states: dict[int, State]  # of the keyframes, by node
    landmarks: dict[int, Landmarks]  # by node, those of the keyframe's section
    rig: Rig
    calibration: CalibrationEstimate | None  # with sigmas, if they were asked for
    merged_landmarks: int
    iterations: int
    has_converged: bool
    cpu_s: float
    earth: Georeference | None  # by this run's fixes
    fix_distances_m: np.ndarray  # (n,) from the path, of those that entered


class _WholeProblem:
    def __init__(self, mapper: Mapper, settings: EstimatorSettings, progress: Progress) -> None:
        self._progress, self._linearisations = progress, 0
        self._cost: tuple[gtsam.Values, float] | None = None
        starts = [keyframe.start for keyframe in mapper.keyframes]
        self.odometry = mapper.graphs[max(set(starts), key=starts.count)]
        self.fixes = mapper.fixes()
        self.sections = [*self._sections(mapper, settings)]
        self.start = gtsam.Values()
        states = [key for section in self.sections for key in section.insert_states(self.start)]
        loaded = mapper.loaded.places if mapper.loaded else ()
        self.anchors = merge_landmarks(self.sections, loaded, self.start)
        self.landmarks = self.anchors.landmark[self.anchors.home != NO_HOME].tolist()
        last = self.sections[-1].graph
        calibration = last.calibration.keys
        # In this order, elimination fills in no more than a band and a border.
        self.unknowns = self.landmarks + [k for k in states if k not in calibration] + calibration
        self.calibration = _freed(last, mapper.graphs)
        self._priors = graph_of(self.calibration.factors)

    def parts(self, values: gtsam.Values) -> Iterator[Part]:
        self._linearisations += 1
        chi2 = 2 * self._priors.error(values)
        calibration = values.extract(self.calibration.keys)
        yield Part(self._priors, calibration, {key: key for key in calibration.dims()}, set())
        for index, section in enumerate(self.sections):
            self._tell(index)
            part, own_chi2 = section.linearised(values)
            chi2 += own_chi2
            yield part
        self._cost = values, chi2

    def chi2(self, values: gtsam.Values) -> float:
        if self._cost and self._cost[0] is values:
            return self._cost[1]
        chi2 = 2 * self._priors.error(values)
        for index, section in enumerate(self.sections):
            self._tell(len(self.sections) + index)
            chi2 += section.chi2(values)
        return chi2

    def _tell(self, done: int) -> None:
        self._progress(f"refining, step {self._linearisations}", done, 2 * len(self.sections))

    def _sections(self, mapper: Mapper, settings: EstimatorSettings) -> Iterator[MapSection]:
        keyframes = mapper.keyframes
        poses = self.fixes.T_map_body if self.fixes else map(mapper.pose_of, keyframes)
        states = [
            in_frame(level_transform(T_map_body, each.state.T_world_body), each.state)
            for T_map_body, each in zip(poses, keyframes, strict=True)
        ]
        for _, run in groupby(range(len(keyframes)), lambda index: keyframes[index].start):
            indices = list(run)
            for first in indices[:-1:_SECTION_KEYFRAMES]:
                self._progress("refining, preparing", first, len(keyframes))
                own = slice(first, min(first + _SECTION_KEYFRAMES, indices[-1]) + 1)
                is_continued, start = first != indices[0], keyframes[indices[0] : indices[-1] + 1]
                around = _readings_around(start, own.start - indices[0], own.stop - indices[0])
                yield MapSection(
                    keyframes[own],
                    states[own],
                    first,
                    is_continued,
                    self.odometry,
                    settings,
                    around,
                    self.fixes,
                )


def refine_or_warn(
    mapper: Mapper, config: Config, progress: Progress = lambda *_: None
) -> Refinement | None:
    """None if it is not wanted or not possible; the loops are worth having all the same."""
    if not config.mapping.refine:
        return None
    try:
        refinement = refine(mapper, config, progress)
    except EstimationError as error:
        _log.warning("The trajectory and the map are not refined: %s.", error)
        return None
    if not refinement.has_converged:
        _log.warning("The refinement had not converged after %d steps.", refinement.iterations)
    return refinement


def refine(
    mapper: Mapper,
    settings: EstimatorSettings,
    progress: Progress = lambda *_: None,
    with_sigmas: bool = False,
) -> Refinement:
    """Raises EstimationError, saying why, if there is no refinement to be had."""
    began_s = time.thread_time()
    if all(graph.newest.number == 0 for graph in mapper.graphs):
        raise EstimationError("the odometry has fewer than two keyframes")
    # Only the batched factor can place a frame between keyframes.
    factors = settings.factors.model_copy(update={"visual": "vins_batched"})
    problem = _WholeProblem(mapper, settings.model_copy(update={"factors": factors}), progress)
    firsts = [keys.pose(section.first) for section in problem.sections if not section.is_continued]
    noises = [_LOOSE if mapper.is_in_loaded_map else gauge_noise(settings.gauge)]
    noises += [_LOOSE] * len(firsts)
    pairs = zip(firsts, noises, strict=False)
    gauge = [gauge_factor(key, problem.start.atPose3(key), noise) for key, noise in pairs if noise]
    tolerance_chi2 = _CONVERGED_CHI2_PER_KEYFRAME * len(mapper.keyframes)
    stall_chi2 = _STALL_CHI2_PER_KEYFRAME * len(mapper.keyframes)
    try:
        limits = _FIRST_DAMPING, tolerance_chi2, _MAX_ITERATIONS
        ways = sparse_model_at, stall_chi2, problem.anchors.retracted
        result = solve(problem, problem.start, gauge, *limits, *ways)
        wanted = problem.calibration.keys
        covariance = result.model.covariance(wanted) if with_sigmas else None
    except np.linalg.LinAlgError as error:
        raise EstimationError("the measurements do not determine the keyframes") from error

    solution, last = result.closer or result.values, problem.sections[-1]
    T_own_last = solution.atPose3(keys.pose(last.first + len(last.keyframes) - 1)).matrix()
    T_map_own = mapper.T_map_own(last.keyframes[-1], T_own_last)
    poses, states, landmarks = [], {}, {}
    for section in problem.sections:
        fit = section.fit(solution)
        track_id, p_own_m = (
            fit.well_triangulated() if fit else (section.tracked_id, np.empty((0, 3)))
        )
        poses.append(section.poses())
        seen = Landmarks(track_id, moved(T_map_own, p_own_m))
        for number in range(section.is_continued, len(section.keyframes)):
            node = section.keyframes[number].node
            states[node], landmarks[node] = in_frame(T_map_own, section.state(number)), seen
    calibration = _calibration(problem, covariance)
    return Refinement(
        Trajectory(
            np.concatenate([each.t_ns for each in poses]),
            T_map_own @ np.concatenate([each.T_world_body for each in poses]),
        ),
        states,
        landmarks,
        calibration.rig,
        calibration if with_sigmas else None,
        len(problem.landmarks),
        result.iterations + bool(result.closer),
        result.promised_chi2 < stall_chi2,
        time.thread_time() - began_s,
        *_on_the_earth(problem, solution, T_map_own),
    )


def _readings_around(keyframes: list[MapKeyframe], first: int, stop: int) -> list[Reading]:
    """Those that came shortly before a section's first keyframe, or after its last."""
    before = [f for each in keyframes[max(first - _AROUND, 0) : first + 1] for f in each.frames]
    after = [frame for each in keyframes[stop : stop + _AROUND] for frame in each.frames]
    return [reading for frame in (*before[:-1], *after) for reading in frame.readings]


def _on_the_earth(
    problem: _WholeProblem, solution: gtsam.Values, T_map_own: np.ndarray
) -> tuple[Georeference | None, np.ndarray]:
    if not problem.fixes:
        return None, np.empty(0)
    T_enu_map = problem.sections[0].fixes.datum.T_datum_local(solution) @ inverse(T_map_own)
    distances_m = np.concatenate([section.fixes.distances_m() for section in problem.sections])
    earth = replace(problem.fixes.place, T_enu_map=T_enu_map)
    return earth if len(distances_m) else None, distances_m


def _freed(last: Graph, odometries: list[Graph]) -> CalibrationPriors:
    """A part that the odometry held as good may now move, within a good calibration's errors."""
    rough, parts = {key for graph in odometries for key in graph.calibration.rough}, []
    for part in last.calibration.variables:
        if part.estimate == "auto":
            sigmas = part.sigmas if part.key in rough else part.good_sigmas
            part = replace(part, estimate=True, sigmas=sigmas)
        parts.append(part)
    freed = CalibrationPriors(last.variables)
    freed.add(parts)
    return freed


def _calibration(problem: _WholeProblem, covariance: Covariance | None) -> CalibrationEstimate:
    """As at the last keyframe. Without a covariance, the sigmas are zero."""
    graph, odometry = problem.sections[-1].graph, problem.odometry
    if covariance is None:
        columns = keys.columns(graph.calibration.keys, graph.variables.values)
        size = max(part.stop for part in columns.values())
        covariance = Covariance(np.zeros((size, size)), columns)
    t_ns, noise = graph.newest.frame.t_ns, odometry.imu.noise.as_estimated()
    return problem.calibration.estimate(covariance, t_ns, noise)
