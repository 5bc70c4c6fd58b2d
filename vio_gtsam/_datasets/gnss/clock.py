"""The offset between a receiver's clock and the IMU's, found from the motion that both saw.

The fixes show the vehicle's turns, its speed and its changes of speed. So do the gyroscope, the
wheels and the accelerometer. Each offset is scored by how much of the former the latter explain.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vio_gtsam._datasets.gnss.gps_time import SECOND_NS, ahead_of_utc_ns
from vio_gtsam._text.stamps import MAX_STAMP_NS
from vio_gtsam.sensors import GnssFix, ImuSamples, WheelSpeed

_STEP_NS = SECOND_NS // 10
_MAX_STEPS = 500_000  # 14 hours
_HALF = 15  # steps: a velocity is taken over twice this, and so is its change
_MAX_GAP_NS = 3 * SECOND_NS
_GRAVITY_STEPS = 50
_STEPS_PER_SAMPLE = 40  # errors further apart than this count as independent
_MIN_OVERLAP_STEPS = 100
_MIN_SPEED_M_S = 0.3  # below it, the course is noise
_MAX_ACCEL_M_S2 = 6.0  # beyond it, a fix has jumped
_DIRECTIONS = 16  # in which the vehicle's front is looked for
# Scores are log-likelihoods.
_PEAK_STEPS = 20
_MIN_LEAD = 6.0  # of the best offset, over all that lie outside its peak
_USUAL_BONUS = 4.0
_USUAL_WITHIN_NS = SECOND_NS // 2  # that much is the receiver's delay, which the estimator finds
_ZONE_NS = 1800 * SECOND_NS


class _Cue(NamedTuple):
    """A quantity on the fixes' grid of instants, and as another sensor saw it on the IMU's."""

    seen: np.ndarray
    weight: np.ndarray
    felt: Sequence[np.ndarray]  # one of these is the same, up to a constant
    present: np.ndarray
    noise: float  # no agreement counts as closer than this


def clock_offset_ns(
    fixes: Sequence[GnssFix], imu: ImuSamples, speeds: Sequence[WheelSpeed]
) -> int | None:
    """What to add to the fixes' stamps; None unless one offset stands out."""
    fix_grid, imu_grid = _grid(fixes[0].t_ns, fixes[-1].t_ns), _grid(*imu.t_ns[[0, -1]].tolist())
    if min(len(fix_grid), len(imu_grid)) < _MIN_OVERLAP_STEPS:
        return None
    score = np.sum([_score(cue) for cue in _cues(fixes, fix_grid, imu, imu_grid, speeds)], axis=0)
    offsets_ns = imu_grid[0] - fix_grid[-1] + _STEP_NS * np.arange(len(score))
    usual_ns = _nearest_usual_ns(offsets_ns, fixes[0].t_ns)
    is_usual = np.abs(offsets_ns - usual_ns) <= _USUAL_WITHIN_NS
    score += _USUAL_BONUS * is_usual
    best = int(score.argmax())
    rivals = score[np.abs(np.arange(len(score)) - best) > _PEAK_STEPS]
    if score[best] - rivals.max(initial=0.0) < _MIN_LEAD:
        return None
    return int((usual_ns if is_usual[best] else offsets_ns)[best])


def _nearest_usual_ns(offsets_ns: np.ndarray, fix_ns: int) -> np.ndarray:
    """Clocks usually differ by a time zone or by whole days, and by GPS time's leap seconds."""
    leap_ns = ahead_of_utc_ns(fix_ns) or ahead_of_utc_ns(MAX_STAMP_NS)  # for a log without dates
    zones_ns = (offsets_ns + _ZONE_NS // 2) // _ZONE_NS * _ZONE_NS
    return zones_ns + leap_ns * np.rint((offsets_ns - zones_ns) / leap_ns).clip(-1, 1).astype(int)


def _grid(first_ns: int, last_ns: int) -> np.ndarray:
    return first_ns + _STEP_NS * np.arange(min((last_ns - first_ns) // _STEP_NS, _MAX_STEPS))


def _cues(
    fixes: Sequence[GnssFix],
    fix_grid: np.ndarray,
    imu: ImuSamples,
    imu_grid: np.ndarray,
    speeds: Sequence[WheelSpeed],
) -> Iterator[_Cue]:
    velocity, known = _velocity(fixes, fix_grid)
    before, after = np.roll(velocity, _HALF), np.roll(velocity, -_HALF)
    slower_m_s = np.minimum(np.abs(before), np.abs(after))
    moving = (slower_m_s > _MIN_SPEED_M_S) * slower_m_s**2 / (1 + slower_m_s**2)
    span_s = 2 * _HALF * _STEP_NS / 1e9

    readings, present = _on_grid(imu.t_ns, np.c_[imu.gyro_rad_s, imu.accel_m_s2], imu_grid)
    gyro, accel = readings[:, :3], readings[:, 3:]
    up = _smoothed(accel, _GRAVITY_STEPS)
    up /= np.linalg.norm(up, axis=1, keepdims=True).clip(1e-9)
    turn_rate = np.angle((after * before.conj()) ** 2) / 2 / span_s  # reversing is no turn
    felt_turn_rate = _smoothed(_smoothed((gyro * up).sum(axis=1)))
    yield _Cue(turn_rate, known * moving, [felt_turn_rate], present, noise=0.005)

    _, level_x, level_y = np.linalg.svd(up.mean(axis=0)[None])[2]
    angles = np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False)
    fronts = np.outer(np.cos(angles), level_x) + np.outer(np.sin(angles), level_y)
    felt_accel = list(fronts @ _smoothed(_smoothed(accel)).T)
    yield _Cue((np.abs(after) - np.abs(before)) / span_s, known, felt_accel, present, noise=0.05)

    if len(speeds) > 1:
        t_ns, forward = np.array([s.t_ns for s in speeds]), [[s.forward_m_s] for s in speeds]
        wheel_m_s, rolling = _on_grid(t_ns, np.array(forward), imu_grid)
        yield _Cue(
            np.abs(velocity), known, [np.abs(_smoothed(wheel_m_s[:, 0]))], rolling, noise=0.05
        )


def _velocity(fixes: Sequence[GnssFix], grid_ns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """East + i north, and where it and its change can be trusted."""
    import pymap3d

    degrees = np.array([(fix.latitude_deg, fix.longitude_deg) for fix in fixes])
    east, north, _ = pymap3d.geodetic2enu(*degrees.T, 0.0, *degrees[len(fixes) // 2], 0.0)
    t_ns = np.array([fix.t_ns for fix in fixes])
    position = np.interp(grid_ns - grid_ns[0], t_ns - grid_ns[0], east + 1j * north)
    velocity = _smoothed(np.gradient(position, _STEP_NS / 1e9))
    change = np.abs(np.roll(velocity, -_HALF) - np.roll(velocity, _HALF))
    is_steady = change < _MAX_ACCEL_M_S2 * 2 * _HALF * _STEP_NS / 1e9
    return velocity, _all_around(_covered(t_ns, grid_ns) & is_steady)


def _on_grid(
    t_ns: np.ndarray, values: np.ndarray, grid_ns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means of (n, k) over each step, so that no vibration is aliased; and where they hold."""
    steps = (t_ns - grid_ns[0]) / _STEP_NS
    areas = np.diff(steps)[:, None] * (values[1:] + values[:-1]) / 2
    sums = np.vstack([np.zeros_like(values[0]), areas.cumsum(axis=0)])
    edges = np.arange(len(grid_ns) + 1) - 0.5
    means = np.column_stack([np.diff(np.interp(edges, steps, column)) for column in sums.T])
    return means, _all_around(_covered(t_ns, grid_ns))


def _covered(t_ns: np.ndarray, grid_ns: np.ndarray) -> np.ndarray:
    is_short = np.r_[False, np.diff(t_ns) <= _MAX_GAP_NS, False]
    return is_short[t_ns.searchsorted(grid_ns)]


def _all_around(is_sound: np.ndarray) -> np.ndarray:
    """1 where all that two smoothings draw on is sound, and 0 elsewhere."""
    return 1.0 * (_smoothed(1.0 * is_sound, 2 * _HALF) > 1 - 1e-6)


def _smoothed(values: np.ndarray, half: int = _HALF) -> np.ndarray:
    """The moving mean along the first axis, with zeros beyond the ends."""
    width = 2 * half + 1
    sums = np.pad(values, [(half + 1, half)] + [(0, 0)] * (values.ndim - 1)).cumsum(axis=0)
    return (sums[width:] - sums[:-width]) / width


def _score(cue: _Cue) -> np.ndarray:
    """For each offset, from the last fix at the first sample to the first fix at the last."""
    count = len(cue.seen) + len(cue.present) - 1
    size = 1 << count.bit_length()
    w, wx, wxx = (np.fft.rfft((cue.weight * cue.seen**power)[::-1], size) for power in range(3))

    def sums(of_felt: np.ndarray, *of_seen: np.ndarray) -> list[np.ndarray]:
        spectrum = np.fft.rfft(cue.present * of_felt, size)
        return [np.fft.irfft(spectrum * other, size)[:count] for other in of_seen]

    overlap, x, xx = sums(np.ones(len(cue.present)), w, wx, wxx)
    n = overlap.clip(1.0)
    variance, unexplained = (xx / n - (x / n) ** 2).clip(0), np.full(count, np.inf)
    for felt in cue.felt:
        (y, xy), (yy,) = sums(felt, w, wx), sums(felt**2, w)
        unexplained = np.minimum(unexplained, ((xx - 2 * xy + yy) / n - ((x - y) / n) ** 2).clip(0))
    ratio = (variance + cue.noise**2) / (unexplained + cue.noise**2)
    return (overlap >= _MIN_OVERLAP_STEPS) * overlap / _STEPS_PER_SAMPLE * np.log(ratio).clip(0) / 2
