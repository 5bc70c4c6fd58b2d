"""A map, and its folder: `map.json` says what it is, and `map.npz` holds plain arrays."""

import hashlib
import io
import json
import os
import zipfile
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from vio_gtsam._datasets.images import UnreadableImage, decode
from vio_gtsam._datasets.recording import MAX_ZIP_EXPANSION
from vio_gtsam._drafts import newest, replacing
from vio_gtsam._errors import InputError, writing
from vio_gtsam._frontend.reduction import Reduction
from vio_gtsam._geometry import level_transform, median
from vio_gtsam._mapping.descriptors import DESCRIPTOR_BYTES, pattern_rad
from vio_gtsam._mapping.georeference import Georeference
from vio_gtsam._mapping.places import MIN_LANDMARKS, Place
from vio_gtsam.sensors import Trajectory

FORMAT_VERSION = 2
_KIND = "vio-gtsam map"
_INDEX, _ARRAYS = "map.json", "map.npz"
_LITTER = "thumbs.db", "desktop.ini", "icon\r", "@eadir"  # beside the hidden files
_ORIGIN = "latitude_deg", "longitude_deg", "altitude_m"
_FARTHEST = 1e9  # metres or pixels
# Each array's type and shape. K, L and P count keyframes, landmarks and places, N the places'
# landmarks, place after place, and B the bytes of their images.
_LAYOUT: dict[str, tuple[str, tuple[Any, ...]]] = {
    "keyframe_t_ns": ("i8", ("K",)),
    "keyframe_T_map_body": ("f8", ("K", 4, 4)),
    "landmark_p_map_m": ("f8", ("L", 3)),
    "place_t_ns": ("i8", ("P",)),
    "place_T_map_body": ("f8", ("P", 4, 4)),
    "place_centre_m": ("f8", ("P", 3)),
    "place_pattern_rad": ("f8", ("P",)),  # since format 2
    "place_landmarks": ("i8", ("P",)),
    "place_jpeg_bytes": ("i8", ("P",)),
    "uv_px": ("f8", ("N", 2)),
    "patches_m": ("f8", ("N", 3, 3)),
    "descriptors": ("u1", ("N", DESCRIPTOR_BYTES)),
    "jpeg": ("u1", ("B",)),
}


@dataclass(frozen=True)
class Map:
    """All in the map's frame. The keyframes are those of its recordings, one after another."""

    keyframes: Trajectory
    p_map_m: np.ndarray  # (L, 3) landmarks
    places: tuple[Place, ...]
    earth: Georeference | None = None


def save_map(saved: Map, folder: Path) -> None:
    """Whatever happens, the folder holds the earlier map or the new one."""
    check_replaceable(folder)
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **_arrays_of(saved))
    index = {
        "kind": _KIND,
        "format_version": FORMAT_VERSION,
        "keyframes": len(saved.keyframes),
        "landmarks": len(saved.p_map_m),
        "places": len(saved.places),
        "georeferenced": saved.earth is not None,
        "earth": saved.earth and _as_entry(saved.earth),
        "sha256": hashlib.sha256(content.getbuffer()).hexdigest(),
    }
    with replacing(folder) as draft:
        (draft / _ARRAYS).write_bytes(content.getbuffer())
        (draft / _INDEX).write_text(json.dumps(index, indent=2) + "\n")


def load_map(folder: Path) -> Map:
    """`folder` is a map's, or that of the run that holds it."""
    if newest(folder / "map" / _INDEX).is_file():
        folder /= "map"
    if not newest(folder / _INDEX).is_file():
        raise InputError(
            f"mapping.load: {folder} is not a map, as it has no {_INDEX}. "
            "Name the folder `map` of a run that was made with --map."
        )
    try:
        index = json.loads(newest(folder / _INDEX).read_bytes())
        _require(isinstance(index, dict) and index.get("kind") == _KIND, f"{_INDEX} is not a map's")
        version = index.get("format_version")
        _require(isinstance(version, int) and version >= 1, f"{_INDEX} has no format version")
        if version > FORMAT_VERSION:
            raise InputError(
                f"mapping.load: the map {folder} has format {version}, but this version of "
                f"vio-gtsam reads up to {FORMAT_VERSION}. Upgrade vio-gtsam."
            )
        content = newest(folder / _ARRAYS).read_bytes()
        is_intact = hashlib.sha256(content).hexdigest() == index.get("sha256")
        _require(is_intact, f"{_ARRAYS} does not match its checksum in {_INDEX}")
        return replace(_map_of(_checked_arrays(content, version)), earth=_earth_of(index))
    except OSError as error:
        reason = f"{Path(error.filename or folder).name} cannot be read ({error.strerror})"
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError):
        reason = f"{_INDEX} is not JSON"
    except UnreadableImage as error:
        reason = f"an image cannot be read, as {error}"
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        reason = str(error).rstrip(".")
    raise InputError(
        f"mapping.load: the map {folder} is damaged: {reason}. "
        "Copy it again, or make it anew with --map."
    )


def check_replaceable(folder: Path) -> None:
    """What file managers leave in a folder is no obstacle, and stays there."""
    with writing(folder):
        is_a_map = folder.is_dir() and all(
            path.name.startswith(".") or path.name.lower() in (_INDEX, _ARRAYS, *_LITTER)
            for path in folder.iterdir()
        )
    if os.path.lexists(folder) and not is_a_map:
        raise InputError(f"{folder} exists, and holds more than a map. Choose another folder.")


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)


def _as_entry(earth: Georeference) -> dict[str, Any]:
    return dict(zip(_ORIGIN, earth.origin, strict=True)) | {"T_enu_map": earth.T_enu_map.tolist()}


def _earth_of(index: dict[str, Any]) -> Georeference | None:
    if (entry := index.get("earth")) is None:
        return None
    fault = f"earth in {_INDEX} is not {', '.join(_ORIGIN)} and a level T_enu_map"
    try:
        origin = tuple(float(entry[name]) for name in _ORIGIN)
        T = np.array(entry["T_enu_map"], float).reshape(4, 4)
    except (KeyError, TypeError, ValueError, OverflowError):
        raise ValueError(fault) from None
    _require(
        (np.abs(origin) <= [90, 360, _FARTHEST]).all() and (np.abs(T) < _FARTHEST).all(), fault
    )
    _require(np.allclose(T, level_transform(T, np.eye(4)), atol=1e-6), fault)
    return Georeference((origin[0], origin[1], origin[2]), T)


def _arrays_of(saved: Map) -> dict[str, np.ndarray]:
    places = saved.places
    rows: dict[str, list] = {
        "keyframe_t_ns": [saved.keyframes.t_ns],
        "keyframe_T_map_body": [saved.keyframes.T_world_body],
        "landmark_p_map_m": [saved.p_map_m],
        "place_t_ns": [[place.t_ns] for place in places],
        "place_T_map_body": [[place.T_map_body] for place in places],
        "place_centre_m": [[place.centre_m] for place in places],
        "place_pattern_rad": [[place.pattern_rad] for place in places],
        "place_landmarks": [[len(place.uv_px)] for place in places],
        "place_jpeg_bytes": [[len(place.jpeg)] for place in places],
        "uv_px": [place.uv_px for place in places],
        "patches_m": [place.patches_m for place in places],
        "descriptors": [place.descriptors for place in places],
        "jpeg": [np.frombuffer(place.jpeg, np.uint8) for place in places],
    }
    return {
        name: np.concatenate([np.empty((0, *shape[1:]), dtype), *rows[name]])
        for name, (dtype, shape) in _LAYOUT.items()
    }


def _checked_arrays(content: bytes, version: int) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    counts: dict[str | int, int] = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        _require(unpacked <= MAX_ZIP_EXPANSION * len(content), f"{_ARRAYS} unpacks too large")
        for name, (dtype, shape) in _LAYOUT.items():
            if version == 1 and name == "place_pattern_rad":
                continue
            _require(f"{name}.npy" in archive.namelist(), f"{_ARRAYS} lacks {name}")
            array = arrays[name] = np.lib.format.read_array(archive.open(f"{name}.npy"))
            _require(
                array.dtype == dtype and array.ndim == len(shape), f"{name} is of another type"
            )
            wanted = (counts.setdefault(shape[0], len(array)), *shape[1:])
            _require(array.shape == wanted, f"{name} has the shape {array.shape}, not {wanted}")
            _require(dtype != "f8" or (np.abs(array) < _FARTHEST).all(), f"{name} is out of range")
    for name, least, total in ("place_landmarks", MIN_LANDMARKS, "N"), ("place_jpeg_bytes", 1, "B"):
        adds_up = (arrays[name] >= least).all() and sum(arrays[name].tolist()) == counts[total]
        _require(adds_up, f"{name} does not add up")
    R = arrays["place_T_map_body"][:, :3, :3]
    _require(np.allclose(R @ R.swapaxes(1, 2), np.eye(3), atol=1e-6), "a pose is not rigid")
    radii_rad = arrays.get("place_pattern_rad", np.empty(0))
    _require(((radii_rad > 0) & (radii_rad < np.pi)).all(), "place_pattern_rad is out of range")
    return arrays


def _map_of(arrays: dict[str, np.ndarray]) -> Map:
    """The landmarks of its places get the ids −1, −2 and so on."""
    landmark_id = -1 - np.arange(len(arrays["uv_px"]))
    by_landmark = landmark_id, arrays["uv_px"], arrays["patches_m"], arrays["descriptors"]
    ends, jpeg_ends = arrays["place_landmarks"].cumsum(), arrays["place_jpeg_bytes"].cumsum()
    columns = (
        arrays["place_t_ns"].tolist(),
        arrays["place_T_map_body"],
        [jpeg.tobytes() for jpeg in np.split(arrays["jpeg"], jpeg_ends)[:-1]],
        arrays["place_centre_m"],
        *(np.split(array, ends)[:-1] for array in by_landmark),
        arrays.get("place_pattern_rad", np.zeros(len(ends))).tolist(),
    )
    places = tuple(map(Place, *columns))
    factors = [Reduction.of(decode(place.jpeg).shape).factor for place in places]
    if places and "place_pattern_rad" not in arrays:  # then each had its own camera's
        focal_px = median(np.array([place.focal_px for place in places]) / factors)
        places = tuple(replace(place, pattern_rad=pattern_rad(focal_px)) for place in places)
    keyframes = Trajectory(arrays["keyframe_t_ns"], arrays["keyframe_T_map_body"])
    return Map(keyframes, arrays["landmark_p_map_m"], places)
