"""Binary descriptors that gravity holds upright, and an index of them that needs no training.

The pattern is laid on the plane tangent to each corner's ray, so a corner looks the same through
any lens and in any part of the image. Saved maps depend on it: a change needs a new map format.
"""

import cv2
import numpy as np

from vio_gtsam._frontend.pyramid import Pyramid
from vio_gtsam._geometry import tangent_basis, transposed, unit

DESCRIPTOR_BYTES = 32
MIN_MATCHES = 6
STENCIL_PX = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])  # a pixel and two of its neighbours
_SAMPLES = 128
_RADIUS_RAD, _LEAST_RADIUS_PX = 0.04, 14.0
_RADIUS_AT_LEVEL_PX = 8.0  # the pattern is read from the level at which it is about this large
_NEARLY_VERTICAL = np.cos(np.radians(25))
_MATCH_BITS = 64  # of 256; descriptors of one corner rarely differ in more
_DISTINCT_SHARE = 0.85  # of the second best's distance
_VOTE_BITS = 6.0  # a match that is this much worse gets 1/e of the vote
_TABLES, _BUCKET_SIZE = 16, 8


def _pattern() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points (_SAMPLES, 2) of a sunflower in the unit disc, and the 256 pairs that are compared."""
    index = np.arange(_SAMPLES)
    radius, angle = ((index + 0.5) / _SAMPLES) ** 0.7, index * np.pi * (3 - np.sqrt(5))
    points = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    # Pairs far apart would all tell of the same gradient, so each point meets two neighbours.
    by_distance = np.linalg.norm(points[:, None] - points, axis=2).argsort(1, kind="stable")
    second = np.append(by_distance[index, 10 + index % 3], by_distance[index, 30 + index % 5])
    shuffled = np.arange(2 * _SAMPLES) * 37 % (2 * _SAMPLES)  # the bits of an address lie apart
    return points, shuffled % _SAMPLES, second[shuffled]


_POINTS, _FIRST, _SECOND = _pattern()


def pattern_rad(focal_px: float) -> float:
    """The least radius at which a camera with this many pixels per radian resolves the pattern."""
    return max(_RADIUS_RAD, _LEAST_RADIUS_PX / focal_px)


def describe(
    pyramid: Pyramid,
    uv_px: np.ndarray,
    rays: np.ndarray,
    up: np.ndarray,
    radius_rad: float,
    focal_px: float,
) -> np.ndarray:
    """(n, DESCRIPTOR_BYTES) uint8 of pixels (n, 2), whose `STENCIL_PX` have these rays (n, 3, 3).

    `up` (3,) points away from gravity. Only descriptors of about the same radius match.
    """
    if not len(uv_px):
        return np.empty((0, DESCRIPTOR_BYTES), np.uint8)
    level = round(np.log2(radius_rad * focal_px / _RADIUS_AT_LEVEL_PX))
    level = min(max(level, 0), len(pyramid) - 1)
    image = cv2.GaussianBlur(pyramid[level].astype(np.float32), (5, 5), 0.8)
    ray, by_px = rays[:, 0], rays[:, 1:] - rays[:, :1]
    px_by_turn = transposed(np.linalg.solve(by_px @ transposed(by_px) + 1e-15 * np.eye(2), by_px))

    def sampled(upward: np.ndarray) -> np.ndarray:
        across = unit(np.cross(ray, upward))
        axes_px = np.stack([across, np.cross(across, ray)], axis=1) @ px_by_turn
        at_px = np.nan_to_num(uv_px[:, None] + radius_rad * _POINTS @ axes_px) / 2**level
        x_px, y_px = np.ascontiguousarray(at_px.transpose(2, 0, 1), np.float32)
        return cv2.remap(image, x_px, y_px, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)

    upward = np.tile(up, (len(ray), 1))
    if (is_vertical := np.abs(ray @ up) > _NEARLY_VERTICAL).any():
        # Gravity gives no direction on a floor or a ceiling; the brighter side of the patch does.
        any_way = tangent_basis(ray)[:, :, 0]
        grey = sampled(any_way)
        x, y = ((grey - grey.mean(1, keepdims=True)) @ _POINTS).T[:, :, None]
        upward[is_vertical] = (x * np.cross(ray, any_way) + (y + 1e-9) * any_way)[is_vertical]
    grey = sampled(upward)
    return np.packbits(grey[:, _FIRST] > grey[:, _SECOND], axis=1)


def _words(descriptors: np.ndarray, dtype: str) -> np.ndarray:
    return np.ascontiguousarray(descriptors).view(dtype)


def _distance_bits(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.bitwise_count(_words(a, "<u8") ^ _words(b, "<u8")).sum(-1, dtype=np.int64)


def match(query: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of both that are close, and closer than any other pair; the closest first."""
    if not len(query) or len(known) < 2:
        return np.empty(0, np.intp), np.empty(0, np.intp)
    distance = _distance_bits(query[:, None], known)
    best, second = np.partition(distance, 1, axis=1)[:, :2].T
    rows = np.flatnonzero((best <= _MATCH_BITS) & (best < _DISTINCT_SHARE * second))
    rows = rows[best[rows].argsort(kind="stable")]
    matched = distance[rows].argmin(1)
    once = np.sort(np.unique(matched, return_index=True)[1])
    return rows[once], matched[once]


class DescriptorIndex:
    """Multi-index hashing: each 16 bits of a descriptor are its address in a table of their own.

    A full bucket forgets its oldest entry, so a query takes the same time however large the map is.
    """

    def __init__(self) -> None:
        self._buckets = np.zeros((_TABLES, 2**16, _BUCKET_SIZE), np.int32)  # rows; 0 is empty
        self._next_slot = np.zeros((_TABLES, 2**16), np.uint8)
        self._descriptors = np.zeros((1, DESCRIPTOR_BYTES), np.uint8)
        self._owner, self._rows = np.zeros(1, np.int32), 1

    def add(self, owner: int, descriptors: np.ndarray) -> None:
        rows = self._rows + np.arange(len(descriptors))
        self._rows += len(descriptors)
        if self._rows > len(self._owner):
            self._descriptors = np.resize(self._descriptors, (2 * self._rows, DESCRIPTOR_BYTES))
            self._owner = np.resize(self._owner, 2 * self._rows)
        self._descriptors[rows], self._owner[rows] = descriptors, owner
        table, address = np.arange(_TABLES), _words(descriptors, "<u2")
        slot = self._next_slot[table, address]
        self._buckets[table, address, slot] = rows[:, None]
        self._next_slot[table, address] = (slot + 1) % _BUCKET_SIZE

    def resembling(self, descriptors: np.ndarray) -> list[int]:
        """The owners that enough of these descriptors match, the likeliest first.

        Each descriptor has one vote to share among its matches, so common ones decide little.
        """
        found = self._buckets[np.arange(_TABLES), _words(descriptors, "<u2")]
        query, rows = np.nonzero(found)[0], found[found > 0]
        bits = _distance_bits(descriptors[query], self._descriptors[rows])
        close = np.flatnonzero(bits <= _MATCH_BITS)
        close = close[bits[close].argsort(kind="stable")]
        pairs = query[close] << 32 | self._owner[rows[close]]
        best = close[np.unique(pairs, return_index=True)[1]]
        query, weight = query[best], np.exp(-bits[best] / _VOTE_BITS)
        owners, owner, matches = np.unique(
            self._owner[rows[best]], return_inverse=True, return_counts=True
        )
        votes = np.bincount(owner, weight / np.bincount(query, weight)[query])
        order = np.argsort(-votes, kind="stable")
        return owners[order[matches[order] >= MIN_MATCHES]].tolist()
