"""From the mapper and its refinement to a map, and to a pose for every frame."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from vio_gtsam._config.schema import Config
from vio_gtsam._errors import EstimationError, InputError
from vio_gtsam._geometry import (
    exp_so3,
    inverse,
    level_transform,
    log_so3,
    moved,
    transform,
    transposed,
)
from vio_gtsam._mapping.georeference import flattened
from vio_gtsam._mapping.mapper import Mapper
from vio_gtsam._mapping.places import OwnPlace
from vio_gtsam._mapping.refinement import Refinement, refine_or_warn
from vio_gtsam._mapping.storage import Map, check_replaceable, load_map, save_map
from vio_gtsam._mapping.viewpoint import Viewpoint
from vio_gtsam._mapping.world import in_frame
from vio_gtsam.sensors import State, Trajectory

_log = logging.getLogger("vio_gtsam")
_RECEIVERS_APART_M, _FIX_DISTANCES = 15.0, 5.0  # by which two runs' fixes may differ


def refined_places(places: Sequence[OwnPlace], refinement: Refinement) -> list[OwnPlace]:
    """Moved to their refined poses and landmarks."""
    found = []
    for own in places:
        if state := refinement.states.get(node := own.keyframe.node):
            viewpoint = Viewpoint.of(refinement.rig, own.shot, own.keyframe.frames, state)
            if place := own.place.with_landmarks(refinement.landmarks[node], viewpoint, state):
                found.append(replace(own, viewpoint=viewpoint, place=place))
    return found


def keyframe_states(mapper: Mapper, refinement: Refinement | None) -> dict[int, State]:
    """In the map, by node: as refined, or else as the pose graph has them."""
    newest, states = mapper.keyframes[-1], {}
    T_map_graph = mapper.T_map_own(newest, mapper.pose_of(newest))
    for each in mapper.keyframes:
        T_map_steady = level_transform(T_map_graph @ mapper.pose_of(each), each.state.T_world_body)
        states[each.node] = in_frame(T_map_steady, each.state)
    return states | (refinement.states if refinement else {})


def map_of(mapper: Mapper, refinement: Refinement | None) -> Map:
    """A map that the run is placed in gains only the new places, and their landmarks."""
    poses = {node: x.T_world_body for node, x in keyframe_states(mapper, refinement).items()}
    loaded, new = mapper.loaded if mapper.is_in_loaded_map else None, mapper.new_places()
    if refinement:
        places = [own.place for own in refined_places(new, refinement)]
    else:
        places = [replace(own.place, T_map_body=poses[own.keyframe.node]) for own in new]
    if refinement and not loaded:
        groups = {id(each): each for each in refinement.landmarks.values()}.values()
        ids, points_m = [g.track_id for g in groups], [g.p_world_m for g in groups]
    else:
        ids = [place.landmark_id for place in places]
        points_m = [moved(place.T_map_body, place.p_body_m) for place in places]
    rows = np.unique(np.concatenate([np.empty(0, np.int64), *ids]), return_index=True)[1]
    p_map_m = np.concatenate([np.empty((0, 3)), *points_m])[rows]
    t_ns = np.array([keyframe.state.t_ns for keyframe in mapper.keyframes], np.int64)
    T_map_body = np.reshape([*poses.values()], (-1, 4, 4))
    earth = refinement.earth if refinement else None
    if not loaded:
        return Map(Trajectory(t_ns, T_map_body), p_map_m, tuple(places), earth)
    keyframes = Trajectory(
        np.append(loaded.keyframes.t_ns, t_ns),
        np.concatenate([loaded.keyframes.T_world_body, T_map_body]),
    )
    p_map_m = np.vstack([loaded.p_map_m, p_map_m])
    return Map(keyframes, p_map_m, (*loaded.places, *places), loaded.earth or earth)


def earth_doubt(saved: Map, refinement: Refinement | None) -> str:
    """Warns if this run's fixes contradict the place on the Earth that a loaded map gives it."""
    if not (saved.earth and refinement and refinement.earth) or saved.earth is refinement.earth:
        return ""
    p_map_m, earth = refinement.poses.T_world_body[:, :3, 3], saved.earth
    by_fixes_m = flattened(refinement.earth.geodetic(p_map_m), earth.origin)
    apart_m = np.hypot(*(by_fixes_m - moved(earth.T_enu_map, p_map_m))[:, :2].T).min()
    if apart_m < _RECEIVERS_APART_M + _FIX_DISTANCES * np.median(refinement.fix_distances_m):
        return ""
    doubt = (
        f"The fixes put the run {apart_m:.0f} m from its place in the loaded map. Either it is at "
        "a place that looks like a mapped one, or the fixes of one of the runs are that far off."
    )
    _log.warning("%s", doubt)
    return doubt


def reviewed_placement(mapper: Mapper) -> str:
    """Warns of what the whole run shows of its place in the loaded map. Returns the doubt."""
    events, doubt = mapper.review_placement()
    for message in [*(event.message for event in events), *[doubt] * bool(doubt)]:
        _log.warning("At the end: %s", message)
    return doubt


def refine_and_save(mapper: Mapper, config: Config, folder: Path) -> None:
    if not mapper.keyframes:
        raise EstimationError("There is no keyframe for a map yet; wait for a pose.")
    check_replaceable(folder)
    doubt = reviewed_placement(mapper)
    refinement = refine_or_warn(mapper, config)
    saved = map_of(mapper, refinement)
    _check_extends(mapper, folder, doubt or earth_doubt(saved, refinement))
    save_map(saved, folder)


def _check_extends(mapper: Mapper, folder: Path, doubt: str) -> None:
    """If the folder holds the loaded map, saving there must lose nothing of what it holds."""
    if not (loaded := mapper.loaded):
        return
    try:
        there, count = load_map(folder).keyframes, len(loaded.keyframes)
    except InputError:  # there is no map to lose
        return
    if not np.array_equal(there.T_world_body[:count], loaded.keyframes.T_world_body):
        return
    if mapper.T_map_world is None:
        raise InputError(
            f"{folder} holds the loaded map. The rig has not been placed in it, so saving would "
            "replace that map and not extend it. Save to another folder."
        )
    if doubt:
        raise InputError(
            f"{folder} holds the loaded map, and the rig's place in it is in doubt. {doubt} "
            "Save to another folder."
        )
    if not np.isin(there.t_ns[count:], [each.state.t_ns for each in mapper.keyframes]).all():
        raise InputError(
            f"Another run has extended the map in {folder} since it was loaded, and saving would "
            "lose its places. Save to another folder."
        )


def every_pose(refined: Trajectory, odometry: Trajectory, is_lost: np.ndarray) -> Trajectory:
    """A refined pose for each of the odometry's.

    A frame that the refinement did not place, as after the last keyframe, follows the odometry from
    the one before it. While the odometry `is_lost` (n,), it goes straight to the next one instead.
    """
    _, known, rows = np.intersect1d(odometry.t_ns, refined.t_ns, return_indices=True)
    T_known, t_ns, every = refined.T_world_body[rows], odometry.t_ns, np.arange(len(odometry))
    before = np.maximum(known.searchsorted(every, "right") - 1, 0)
    T = (T_known @ inverse(odometry.T_world_body[known]))[before] @ odometry.T_world_body

    first = before[is_lost]
    second = np.minimum(first + 1, len(known) - 1)
    began_ns, span_ns = t_ns[known[first]], t_ns[known[second]] - t_ns[known[first]]
    share = np.clip((t_ns[is_lost] - began_ns) / np.maximum(span_ns, 1), 0, 1)[:, None]
    (R_first, R_second), (p_first, p_second) = (
        T_known[[first, second], :3, part] for part in (slice(3), 3)
    )
    R = exp_so3(share * log_so3(R_second @ transposed(R_first))) @ R_first
    T[is_lost] = transform(R, p_first + share * (p_second - p_first))
    return Trajectory(t_ns, T)
