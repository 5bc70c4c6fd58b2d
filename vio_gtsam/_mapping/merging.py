"""Which landmarks the sections have in common: long tracks, and those that were found again."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import gtsam
import numpy as np

from vio_gtsam._factors import keys
from vio_gtsam._factors.track_kernels import Points
from vio_gtsam._geometry import inverse, moved, tangent_basis, transform
from vio_gtsam._mapping.anchors import NO_HOME, Anchors, homes
from vio_gtsam._mapping.places import Place
from vio_gtsam._mapping.sections import MapSection

# The solver's time and memory go with the number of shared landmarks, and more add little.
_TRACKS_PER_BORDER = 45
_LANDMARKS_PER_SIGHTING = 8
_LOADED_PER_SIGHTING = 16  # as constants, their errors are not fitted away
_MAX_SECTIONS = 3  # a longer track begins anew, or it would tie all its keyframes to each other


class _Landmark(NamedTuple):
    """A track, as the section that triangulates it best has it."""

    depth_sigma: float  # as a share of the depth
    point: tuple[np.ndarray, ...]  # a row of `Points`
    sections: list[int]
    home: int = NO_HOME  # the key of the pose nearest to its anchor


def merge_landmarks(
    sections: Sequence[MapSection], loaded: Sequence[Place], whole: gtsam.Values
) -> Anchors:
    """Inserts the shared landmarks into `whole`.

    The landmarks of `loaded` places are constants.
    """
    fixed = _loaded_points(loaded)
    shared: list[tuple[int, _Landmark]] = []
    best: dict[int, _Landmark] = {}
    crossing: defaultdict[int, list[tuple[int, _Landmark]]] = defaultdict(list)
    for track_id, landmark in _runs_of_tracks(sections):
        if track_id not in best or landmark.depth_sigma < best[track_id].depth_sigma:
            best[track_id] = landmark
        if len(landmark.sections) > 1:
            crossing[landmark.sections[0]].append((track_id, landmark))

    sighted = _choose_sighted(sections, best)
    for candidates in crossing.values():
        candidates.sort(key=lambda pair: pair[1].depth_sigma)
        chosen = candidates[:_TRACKS_PER_BORDER]
        shared += [(i, each) for i, each in chosen if i not in sighted or each is not best[i]]
    for track_id, seen_in in sighted.items():
        if track_id < 0:
            point = tuple(array[-1 - track_id] for array in fixed)
            shared.append((track_id, _Landmark(0.0, point, seen_in)))
        else:
            home = best[track_id]
            shared.append((track_id, home._replace(sections=home.sections + seen_in)))

    members: defaultdict[int, list[int]] = defaultdict(list)
    for number, (_, landmark) in enumerate(shared):
        whole.insert(keys.landmark(number), landmark.point[2])
        for index in landmark.sections:
            members[index].append(number)
    ids = np.array([track_id for track_id, _ in shared], np.int64)
    poses = np.array([landmark.home for _, landmark in shared], np.int64)
    T_map_anchor = np.reshape([transform(*x.point[:2]) for _, x in shared], (-1, 4, 4))
    landmarks = np.array([*map(keys.landmark, range(len(shared)))], np.int64)
    anchors = Anchors(landmarks, poses, inverse(homes(whole, poses)) @ T_map_anchor)
    for index, section in enumerate(sections):
        section.share(ids[members[index]], anchors.of(members[index]), whole)
    return anchors


def _runs_of_tracks(sections: Sequence[MapSection]) -> list[tuple[int, _Landmark]]:
    """Each track with a depth, once for every run of neighbouring sections that hold it."""
    runs: list[tuple[int, _Landmark]] = []
    open_runs: dict[int, int] = {}  # by track id, the place in `runs` of the last section's
    for index, section in enumerate(sections):
        if not (fit := section.fit()):
            continue
        earlier = open_runs if section.is_continued else {}
        is_sound = fit.usable & ~fit.weak & (fit.inverse_depth > 0)
        sigmas = np.where(is_sound, fit.depth_sigma / np.abs(fit.inverse_depth), np.inf).tolist()
        points, open_runs = fit.points_of(np.arange(len(sigmas))), {}
        p_m = section.graph.variables.T_world_body(section.graph.numbers)[:, :3, 3]
        nearest = section.first + np.linalg.norm(points.c_anchor[:, None] - p_m, axis=2).argmin(1)
        for row in np.flatnonzero(np.isin(fit.track_id, section.tracked_id)).tolist():
            track_id = int(fit.track_id[row])
            own = _Landmark(
                sigmas[row],
                tuple(array[row] for array in points),
                [index],
                keys.pose(int(nearest[row])),
            )
            before = runs[earlier[track_id]][1] if track_id in earlier else None
            # Tracks that began together do not all begin anew together.
            if before and len(before.sections) < _MAX_SECTIONS - (index + track_id) % 2:
                better = own if own.depth_sigma < before.depth_sigma else before
                open_runs[track_id] = earlier[track_id]
                runs[earlier[track_id]] = (
                    track_id,
                    better._replace(sections=[*before.sections, index]),
                )
            else:
                open_runs[track_id] = len(runs)
                runs.append((track_id, own))
    return [run for run in runs if run[1].depth_sigma < np.inf]


def _choose_sighted(
    sections: Sequence[MapSection], best: dict[int, _Landmark]
) -> dict[int, list[int]]:
    """Some landmarks of every sighting, and all the sections that found each of them again."""
    chosen: set[int] = set()
    seen_in: defaultdict[int, dict[int, None]] = defaultdict(dict)
    for index, section in enumerate(sections):
        for keyframe in section.keyframes[section.is_continued :]:
            for sighting in keyframe.sightings:
                found = np.setdiff1d(sighting.landmark_id, section.tracked_id).tolist()
                for track_id in found:
                    seen_in[track_id][index] = None
                loaded = [track_id for track_id in found if track_id < 0]
                chosen.update(loaded[:: len(loaded) // _LOADED_PER_SIGHTING + 1])
                new = [i for i in found if i in best and i not in chosen]
                lacking = _LANDMARKS_PER_SIGHTING - len(chosen.intersection(found))
                chosen.update(sorted(new, key=lambda i: best[i].depth_sigma)[: max(lacking, 0)])
    return {track_id: [*seen_in[track_id]] for track_id in sorted(chosen)}


def _loaded_points(places: Sequence[Place]) -> Points:
    """In the order of their ids."""
    centres_m, rays_m = [np.empty((0, 3))], [np.empty((0, 3))]
    for place in places:
        centres_m.append(np.tile(moved(place.T_map_body, place.centre_m), (len(place.uv_px), 1)))
        rays_m.append(moved(place.T_map_body, place.p_body_m) - centres_m[-1])
    ray_m = np.concatenate(rays_m)
    inverse_depth = 1 / np.linalg.norm(ray_m, axis=1, keepdims=True)
    anchors = tangent_basis(ray_m * inverse_depth), np.concatenate(centres_m)
    return Points(*anchors, inverse_depth * [0.0, 0.0, 1.0])
