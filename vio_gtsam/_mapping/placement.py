"""Where a run lies in a loaded map, when its views fit more than one place there.

A first fix cannot tell a mapped room from its twin. The rest of the run can: from the right place,
its other views find what the map holds for them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from vio_gtsam._geometry import level_transform
from vio_gtsam._mapping.locating import should_be_found
from vio_gtsam._mapping.loops import Link, LoopFinder, is_near
from vio_gtsam._mapping.places import OwnPlace, Places
from vio_gtsam._mapping.pose_graph import PoseGraph

_CLEARLY_ALIKE = 0.6  # from such a view, a place is found unless it looks different
_MOST_CONSIDERED, _MOST_TESTED, _TRIED_PLACES = 200, 24, 2
_REACH, _REACH_PER_M = 3.0, 0.15  # times as far as near; it grows with the way from the last fix
_LEAD = 3  # views
_MOST_RIVALS = 4
_PERIOD_NS = 2 * 10**9  # between contests, which cost as much as several keyframes


@dataclass
class Tally:
    """Of some of the run's views that should show a mapped place: those that do, and the others."""

    hits: int = 0
    misses: int = 0
    links: list[Link] = field(default_factory=list)  # of the hits that were not known

    def __str__(self) -> str:
        return f"{self.hits} of {self.hits + self.misses} views"

    def doubt(self) -> str:
        if self.misses < self.hits + _LEAD:
            return ""
        return (
            f"Only {self} show what the loaded map holds for them. Either the scene has changed, "
            "or the rig is at a place that looks like a mapped one."
        )

    def beats(self, other: "Tally") -> bool:
        """A few more hits prove nothing, since either may have left the map."""
        leads = self.hits >= _LEAD and self.hits - self.misses >= other.hits - other.misses + _LEAD
        return leads and (other.misses > self.misses + 1 or self.hits >= 2 * other.hits)


@dataclass(frozen=True)
class Contest:
    rival: Link
    claimed: Tally  # if the rival is right
    present: Tally

    @property
    def is_won(self) -> bool:
        return self.claimed.beats(self.present)

    @property
    def is_open(self) -> bool:
        return self.claimed.hits >= _LEAD and not (self.is_won or self.present.beats(self.claimed))


class Placement:
    """A rival is a link to the loaded map that the present placement rules out."""

    def __init__(self, graph: PoseGraph, places: Places, finder: LoopFinder) -> None:
        self._graph, self._places, self._finder = graph, places, finder
        self._rivals: list[Link] = []  # that have not lost; the newest last
        self._next_ns = -(2**62)

    def add_rival(self, link: Link) -> bool:
        """Returns whether it is time for a contest."""
        T_rival_map, T_map_body = self.shift_of(link), self._pose_of(link)
        others = [
            each
            for each in self._rivals
            if not is_near(self.shift_of(each) @ T_map_body, T_rival_map @ T_map_body, _REACH)
        ]
        self._rivals = [*others, link][-_MOST_RIVALS:]
        if is_due := link.keyframe.state.t_ns >= self._next_ns:
            self._next_ns = link.keyframe.state.t_ns + _PERIOD_NS
        return is_due

    @property
    def rivals(self) -> list[Link]:
        return [x for x in self._rivals if not is_near(self._pose_of(x), x.fix.T_map_body, _REACH)]

    def shift_of(self, link: Link) -> np.ndarray:
        """(4, 4): how the run would move in the map if this link were right."""
        return level_transform(link.fix.T_map_body, self._pose_of(link))

    def contest(self, rival: Link, own: Sequence[OwnPlace]) -> Contest:
        """Both placements are tried on the same views."""
        views = self._telling(own, [np.eye(4), self.shift_of(rival)])
        result = Contest(rival, self._tally(views, rival), self._tally(views, None))
        if result.is_won or result.present.beats(result.claimed):
            self._rivals = [each for each in self._rivals if each is not rival]
        return result

    def present(self, own: Sequence[OwnPlace]) -> Tally:
        return self._tally(self._telling(own, [np.eye(4)]), None)

    def _telling(self, own: Sequence[OwnPlace], shifts: list[np.ndarray]) -> list[OwnPlace]:
        """A sample of the views that should show a mapped place under any of these shifts."""
        considered = _spread(own, _MOST_CONSIDERED)
        telling = [
            view
            for view in considered
            if any(self._expected(view, shift @ self._pose_of(view)) for shift in shifts)
        ]
        return _spread(telling, _MOST_TESTED)

    def _tally(self, views: list[OwnPlace], rival: Link | None) -> Tally:
        """Each hit takes the odometry's drift out of what is expected of the views beyond it."""
        tally, anchors = Tally(), [rival] if rival else []
        origin = rival.keyframe.node if rival else 0
        for view in sorted(views, key=lambda view: abs(view.keyframe.node - origin)):
            guess, reach = self._pose_of(view), _REACH
            if anchors:
                anchor = min(anchors, key=lambda link: abs(link.keyframe.node - view.keyframe.node))
                reach += _REACH_PER_M * np.linalg.norm((guess - self._pose_of(anchor))[:3, 3])
                guess = self.shift_of(anchor) @ guess
            if not (expected := self._expected(view, guess)):
                continue
            if not rival and view.has_found(self._places):
                tally.hits += 1
            elif link := self._found(view, expected, guess, reach):
                tally.hits += 1
                tally.links.append(link)
                anchors += [link] * bool(rival)
            elif should_be_found(self._places[expected[0]], view.sight(), guess):
                tally.misses += 1
        return tally

    def _found(
        self, view: OwnPlace, expected: list[int], guess: np.ndarray, reach: float
    ) -> Link | None:
        sight = view.sight()
        for place in expected:
            link = self._finder.link(view.keyframe, sight, place, guess)
            link = link or self._finder.recognised(view.keyframe, sight, place)
            if link and is_near(guess, link.fix.T_map_body, reach):
                return link
        return None

    def _expected(self, view: OwnPlace, T_map_body: np.ndarray) -> list[int]:
        alike = self._places.by_likeness(T_map_body, view.viewpoint.camera, _CLEARLY_ALIKE)
        return [*islice(filter(self._places.is_loaded, alike), _TRIED_PLACES)]

    def _pose_of(self, seen: OwnPlace | Link) -> np.ndarray:
        return self._graph.pose(seen.keyframe.node, seen.keyframe.state.T_world_body)


def _spread(views: Sequence[OwnPlace], most: int) -> list[OwnPlace]:
    rows = np.linspace(0, len(views) - 1, min(most, len(views))).round().astype(int)
    return [views[row] for row in rows.tolist()]
