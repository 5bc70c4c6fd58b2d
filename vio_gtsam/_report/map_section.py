"""The part of a run's page that shows its loops, its map and its three trajectories."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from vio_gtsam._evaluation.alignment import ALIGNMENT_WORDS
from vio_gtsam._mapping.results import Cloud, MapResult
from vio_gtsam._report import markup
from vio_gtsam._report.markup import Html
from vio_gtsam._report.plotting import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    TRUTH_COLOUR,
    Curve,
    add_legend,
    as_svg,
    from_above,
    over_time,
)
from vio_gtsam._report.run_data import RunData
from vio_gtsam._report.table import Table

_COLOURS = {"odometry": BLUE, "corrected": ORANGE, "refined": GREEN}
_MOST_LANDMARKS, _MOST_LOOPS = 20_000, 500
_SHOWN_SHARE = 0.9  # of the landmarks; a few far ones would shrink the rest to a dot
_CLOUD_SIDE_PX = 600
_HEADROOM_M = 0.5  # above the path; a ceiling would hide all else
_WALL_M, _WALL_RGB = 0.8, np.array([28, 36, 48])  # what rises this far is drawn in this colour


def map_section(data: RunData, result: MapResult) -> Html:
    every = {"odometry": data.trajectory, "corrected": result.corrected, "refined": result.refined}
    trajectories = {name: each for name, each in every.items() if each}
    scored = {"odometry": data.evaluation, **data.map_evaluations} if data.evaluation else {}
    paths = {
        name: Curve(name, _COLOURS[name], data.seconds(each.t_ns), each.T_world_body[:, :3, 3])
        for name, each in trajectories.items()
    }
    best = [*paths][-1]
    text = f"{len(result.loops)} loops were closed. The paths are each in their own frame."
    compared, table = [paths[name] for name in dict.fromkeys(["odometry", best])], []
    figures = {"The map and its loops": _map(data, result, paths[best])}
    if result.cloud:
        figures["The dense cloud from above"] = _cloud(result.cloud, paths[best])
    if data.evaluation and best in scored:
        words = ALIGNMENT_WORDS[data.evaluation.alignment_name]
        text = f"{len(result.loops)} loops were closed. Each path is {words} by itself."
        errors, rows, aligned = [], [], {}
        for name, evaluation in scored.items():
            t_s, ate = data.seconds(evaluation.pairs.t_ns), evaluation.ate
            p_m = evaluation.alignment.apply(evaluation.pairs.T_estimate)[:, :3, 3]
            aligned[name] = Curve(name, _COLOURS[name], t_s, p_m)
            errors.append(
                Curve(name, _COLOURS[name], t_s, ate.translation.np_arrays["error_array"])
            )
            rows.append(
                (name, f"{ate.rmse_m:.4f}", f"{ate.rmse_deg:.2f}", f"{evaluation.coverage:.1%}")
            )
        pairs = data.evaluation.pairs
        truth = Curve("truth", TRUTH_COLOUR, data.seconds(pairs.t_ns), pairs.T_truth[:, :3, 3])
        compared = [*(aligned[path.label] for path in compared), truth]
        figures["Position error"] = add_legend(over_time({"error (m)": errors}, from_zero=True))
        table = [markup.table(Table(("Trajectory", "ATE (m)", "ATE (deg)", "Coverage"), rows))]
    if result.earth:
        ((north_deg, east_deg, _),) = result.earth.geodetic(np.zeros((1, 3)))
        text += f" The map is georeferenced, with its origin at {north_deg:.6f}, {east_deg:.6f}."
    figures = {f"Odometry beside the {best} path": add_legend(from_above(compared))} | figures
    drawn = markup.figures({caption: as_svg(figure) for caption, figure in figures.items()})
    return markup.section("Map", text, *table, drawn)


def _map(data: RunData, result: MapResult, path: Curve) -> Figure:
    figure = from_above([path])
    (plot,) = figure.axes
    if result.landmarks_m is not None and len(p_m := result.landmarks_m):
        p_m = p_m[:: len(p_m) // _MOST_LANDMARKS + 1, :2]
        distance_m = np.linalg.norm(p_m - path.values[:, :2].mean(0), axis=1)
        p_m = p_m[distance_m <= 2 * np.quantile(distance_m, _SHOWN_SHARE)]
        plot.plot(*p_m.T, ".", color=GREY, markersize=1.5, zorder=1, label="landmarks")
    if loops := result.loops[:: len(result.loops) // _MOST_LOOPS + 1]:
        ends_s = data.seconds(np.array([(loop.t_ns, loop.match_t_ns) for loop in loops]))
        ends_m = np.stack([np.interp(ends_s, path.t_s, x) for x in path.values.T[:2]], axis=-1)
        plot.add_collection(LineCollection([*ends_m], colors=RED, linewidths=0.5, label="loops"))
    return add_legend(figure)


def _cloud(cloud: Cloud, path: Curve) -> Figure:
    """As a floor plan: each pixel has its highest point's colour, darkened where walls stand."""
    figure, height_m = from_above([path]), cloud.p_map_m[:, 2]
    cut_m = max(path.values[:, 2].max() + _HEADROOM_M, float(np.quantile(height_m, 0.1)))
    rows = np.flatnonzero(height_m <= cut_m)
    rows = rows[height_m[rows].argsort()]
    p_m = cloud.p_map_m[rows]
    corner_m, size_m = p_m[:, :2].min(0), np.ptp(p_m[:, :2], axis=0)
    pixel_m = max(1.5 * cloud.voxel_m, size_m.max() / _CLOUD_SIDE_PX)
    x, y = ((p_m[:, :2] - corner_m) / pixel_m).astype(int).T
    rgba = np.zeros((y.max() + 1, x.max() + 1, 4))
    top_m, bottom_m = np.zeros((2, *rgba.shape[:2], 1))
    rgba[y, x, :3], rgba[y, x, 3], top_m[y, x, 0] = cloud.rgb[rows], 255, p_m[:, 2]
    bottom_m[y[::-1], x[::-1], 0] = p_m[::-1, 2]
    rgba[..., :3] += np.minimum((top_m - bottom_m) / _WALL_M, 1) * (_WALL_RGB - rgba[..., :3])
    (left, bottom), (right, top) = corner_m, corner_m + pixel_m * np.array(rgba.shape[1::-1])
    extent = left, right, bottom, top
    (plot,) = figure.axes
    plot.imshow(rgba.astype(np.uint8), origin="lower", extent=extent, zorder=1)
    plot.set_aspect("equal", adjustable="box")
    return add_legend(figure)
