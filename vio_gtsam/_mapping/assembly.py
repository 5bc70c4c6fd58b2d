"""From the mapper and its refinement to a map, and to a pose for every frame."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from vio_gtsam._config.schema import Config
from vio_gtsam._errors import EstimationError, InputError
from vio_gtsam._geometry import exp_so3, inverse, log_so3, moved, transform, transposed
from vio_gtsam._mapping.mapper import Mapper
from vio_gtsam._mapping.places import Place
from vio_gtsam._mapping.refinement import Refinement, refine_or_warn
from vio_gtsam._mapping.storage import Map, check_replaceable, load_map, save_map
from vio_gtsam._mapping.viewpoint import Viewpoint
from vio_gtsam.sensors import Trajectory


def refined_places(mapper: Mapper, refinement: Refinement) -> list[tuple[Place, Viewpoint]]:
    """The run's own places, moved to their refined poses and landmarks."""
    frames, found = {k.node: k.frames[-1] for k in mapper.keyframes}, []
    for node, place in sorted(mapper.own_places().items()):
        if state := refinement.states.get(node):
            viewpoint = Viewpoint.of(refinement.rig, frames[node], state)
            if refined := place.with_landmarks(refinement.landmarks[node], viewpoint, state):
                found.append((refined, viewpoint))
    return found


def map_of(mapper: Mapper, refinement: Refinement | None) -> Map:
    """As refined, or else as the pose graph has it. It extends a map that the run is placed in."""
    poses = {keyframe.node: mapper.pose_of(keyframe) for keyframe in mapper.keyframes}
    if refinement:
        poses |= {node: state.T_world_body for node, state in refinement.states.items()}
        places = [place for place, _ in refined_places(mapper, refinement)]
        groups = {id(each): each for each in refinement.landmarks.values()}.values()
        ids, points_m = [g.track_id for g in groups], [g.p_world_m for g in groups]
    else:
        places = [replace(p, T_map_body=poses[n]) for n, p in sorted(mapper.own_places().items())]
        ids = [place.landmark_id for place in places]
        points_m = [moved(place.T_map_body, place.p_body_m) for place in places]
    track_id, rows = np.unique(np.concatenate([np.empty(0, np.int64), *ids]), return_index=True)
    p_map_m = np.concatenate([np.empty((0, 3)), *points_m])[rows]
    t_ns = np.array([keyframe.state.t_ns for keyframe in mapper.keyframes], np.int64)
    T_map_body = np.reshape([*poses.values()], (-1, 4, 4))
    if not (loaded := mapper.loaded) or mapper.T_map_world is None:
        return Map(Trajectory(t_ns, T_map_body), p_map_m, tuple(places))
    keyframes = Trajectory(
        np.append(loaded.keyframes.t_ns, t_ns),
        np.concatenate([loaded.keyframes.T_world_body, T_map_body]),
    )
    return Map(
        keyframes, np.vstack([loaded.p_map_m, p_map_m[track_id >= 0]]), (*loaded.places, *places)
    )


def refine_and_save(mapper: Mapper, config: Config, folder: Path) -> None:
    if not mapper.keyframes:
        raise EstimationError("There is no keyframe for a map yet; wait for a pose.")
    check_replaceable(folder)
    _check_extends(mapper, folder)
    save_map(map_of(mapper, refine_or_warn(mapper, config)), folder)


def _check_extends(mapper: Mapper, folder: Path) -> None:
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
