"""The cameras: their tracks are triangulated and gated anew for every update."""

from dataclasses import replace
from typing import Any

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.graph.calibration import CalibrationVariable
from vio_gtsam._estimator.graph.measurements import Frame, Keyframe, Measurements
from vio_gtsam._estimator.graph.sensor import DivergedError, Evidence, Sensor
from vio_gtsam._estimator.graph.variables import Covariance, Variables
from vio_gtsam._estimator.sensors.vision.batched import BatchedFactors
from vio_gtsam._estimator.sensors.vision.calibration import camera_variables
from vio_gtsam._estimator.sensors.vision.cameras import Cameras
from vio_gtsam._estimator.sensors.vision.per_observation import PerObservationFactors
from vio_gtsam._estimator.sensors.vision.roll_call import MIN_INLIER_SHARE, MIN_TRACKS, RollCall
from vio_gtsam._estimator.sensors.vision.tracks import SlamLandmarks, Tracks
from vio_gtsam._estimator.sensors.vision.triangulation import TrackFit, fit_tracks
from vio_gtsam._estimator.sensors.vision.views import views_of
from vio_gtsam._factors import keys
from vio_gtsam._geometry import median

_FIRST_INVERSE_DEPTH = 0.25  # 1/m, until the scene has shown its own
_FARTHEST_SCENE_M = 100.0
_LEAST_NOISE_SHARE, _MAX_NOISE_INFLATION = 0.2, 4.0  # of the stated noise
_SLIDING = 3.0  # the error of a fine track over its residual
_WHITE_SHARE = 0.9  # of the residual, that is new in each frame
_SLIDING_SHARE, _MOST_OVERCONFIDENCE, _FORGETTING = 0.5, 1.8, 0.3
_MAX_MISFIT = 1.5  # above this the prediction is too far off to gate or marginalise on
_STALLED_SHARE = 0.9  # of the misfit before an iteration
_GOOD_INLIER_SHARE = 0.6
_DISAGREEMENT_S = 2.0


class Vision(Sensor):
    """When a keyframe is marginalised, every usable track that it saw goes into the prior with all
    its observations. They are not used again."""

    name = "cameras"

    def __init__(
        self, settings: EstimatorSettings, measurements: Measurements, variables: Variables
    ) -> None:
        super().__init__(settings, measurements, variables)
        self.cameras, self.tracks, self.slam = Cameras(variables), Tracks(), SlamLandmarks()
        self.noise_px, self.inliers = settings.landmarks.sigma_px, 0
        self.tracks_slide = True  # unless their errors are new in every frame
        self._white_lead = 0  # how many more fits have shown nearly white errors than have not
        self.overconfidence = 1.0  # the true variances over those that white errors would leave
        self.inverse_depth: float | None = None  # the typical one, once the scene has shown it
        self.tested: TrackFit | None = None  # what the factors are made from
        self._is_batched = settings.factors.visual == "vins_batched"
        self._roll_call = RollCall(len(self.cameras))
        self._earlier_misfit = np.inf
        self._disagreeing_since_ns: int | None = None

    @property
    def depth_m(self) -> float:
        """How far the scene may be."""
        return 1 / self.inverse_depth if self.inverse_depth else _FARTHEST_SCENE_M

    @property
    def has_white_errors(self) -> bool:
        """Over the whole run, for this weighs all that the tracks have said of the calibration."""
        return self._white_lead > 0

    @property
    def left_out(self) -> list[int]:
        """The cameras that disagree with the others."""
        return np.flatnonzero(self._roll_call.left_out).tolist()

    def calibration(self) -> list[CalibrationVariable]:
        return [*camera_variables(self.variables.rig, self.cameras.lenses, self.settings)]

    def take(self, keyframe: Keyframe, readings: list[Any]) -> None:
        """Only the batched factors can place a frame between keyframes, if the IMU tells where."""
        count, self._earlier_misfit = len(keyframe.frames), np.inf
        wanted = range(count - 1, count)
        if self._is_batched and keyframe.is_unbroken:
            wanted = range(0 if keyframe.is_shaken else count)
        self.tracks.append(keyframe, len(self.measurements.rows) - count, wanted, self.tracks_slide)
        if len(wanted) > 1 and self.cameras:
            key = keys.midway_error(keyframe.number)
            self.variables.values.insert(key, np.zeros(6))
            noise = gtsam.noiseModel.Diagonal.Sigmas(keyframe.midway_sigmas, False)
            self.store(gtsam.PriorFactorVector(key, np.zeros(6), noise))

    def fit(self, noise_inflation: float = 1.0) -> TrackFit:
        """`noise_inflation` widens the gates, for use while the poses are still far off."""
        tracks, noise_px = self.tracks, self.noise_px * noise_inflation
        views = views_of(tracks, self.measurements, self.variables)
        depth_sigma = self.settings.depth.sigma_at_1_m * noise_inflation
        return fit_tracks(
            tracks,
            views,
            self.cameras.rays(tracks, views, noise_px, depth_sigma),
            self.slam,
            self.variables.values,
            self.settings.landmarks,
            noise_px,
            self.inverse_depth or _FIRST_INVERSE_DEPTH,
            noise_inflation,
        )

    def test(self, leaving: list[int], may_wait: bool) -> bool:
        """Usually the IMU's prediction is good enough. If not, iterate with wider gates first."""
        if not self.cameras:
            return True
        if leaving and self.measurements.numbers[0] not in leaving:
            # Marginalising a whole track with a keyframe that has no parallax wastes its baseline.
            is_slam = np.isin(self.tracks.track_id, self.slam.track_id)
            self.tracks.discard(self._resting_on(leaving) & ~is_slam)
        self.tested = self.fit()
        misfit, earlier = self.tested.misfit, self._earlier_misfit
        limit = _MAX_MISFIT * max(self.settings.landmarks.sigma_px / self.noise_px, 1.0)
        if misfit < limit or misfit > _STALLED_SHARE * earlier or not may_wait:
            return True
        self.tested, self._earlier_misfit = self.fit(noise_inflation=misfit), misfit
        return False

    def use(self, fit: TrackFit) -> None:
        """For a batch solver, which tests the tracks itself and takes the batched factors."""
        self.tested = fit
        self.select([], is_batch=True)

    def select(self, leaving: list[int], is_batch: bool = False) -> list[int]:
        if not (fit := self.tested):
            return []
        fit = replace(fit, usable=fit.usable & ~self._roll_call.left_out[fit.camera])
        seen = np.bincount(fit.track, self._resting_on(leaving), len(fit.track_id)) > 0
        family = BatchedFactors if is_batch or self._is_batched else PerObservationFactors
        graph = self.settings, self.measurements, self.variables, self.cameras
        self.chosen = family(*graph, self.tracks, self.slam, fit, seen & fit.usable, leaving)
        return self.chosen.ended + self._midway_keys(leaving)

    def factors(self, leaving: list[int]) -> list[gtsam.NonlinearFactor]:
        return self.track_factors(leaving) + self.midway_priors()

    def track_factors(self, leaving: list[int]) -> list[gtsam.NonlinearFactor]:
        leaving_keys = [*map(keys.pose, leaving), *self._midway_keys(leaving)]
        return self.chosen.factors(leaving_keys) if self.tested else []

    def midway_priors(self) -> list[gtsam.NonlinearFactor]:
        return super().factors([])

    def review(self, leaving: list[int], covariance: Covariance) -> Evidence:
        if not (fit := self.tested):
            return Evidence()
        depth_chi = fit.chi[(self.tracks.range_m > 0) & fit.usable[fit.track]]
        depths_differ = (
            len(depth_chi) >= MIN_TRACKS and median(depth_chi) > self.settings.landmarks.gate_sigmas
        )
        if leaving:
            self.slam.remove(self.chosen.ended)
            rows = self.measurements.resting_on(leaving)
            self.tracks.remove_rows(rows, self.chosen.marginalised[fit.track])
        self.learn_noise(fit)
        self.learn_depth(fit)

        keyframe = self.measurements.keyframes[-1]
        had_inliers = self.inliers >= MIN_TRACKS
        judged, self.inliers, news = self._roll_call.review(keyframe, fit)
        agrees = self.inliers >= MIN_INLIER_SHARE * judged
        is_alone = not self.measurements.guides - {self.name}
        if agrees or judged < MIN_TRACKS or not is_alone:
            self._disagreeing_since_ns = None
        elif self._disagreeing_since_ns is None:
            self._disagreeing_since_ns = keyframe.frame.t_ns
        elif (keyframe.frame.t_ns - self._disagreeing_since_ns) * 1e-9 >= _DISAGREEMENT_S:
            raise DivergedError(
                f"only {self.inliers} of {judged} tracks agree with the IMU "
                f"({MIN_INLIER_SHARE:.0%} needed), and so for {_DISAGREEMENT_S:g} s"
            )
        # No track can be long enough to be judged: at a start, or when all have just been renewed.
        is_renewed = had_inliers and judged < MIN_TRACKS <= keyframe.frame.tracks
        is_young = len(self.measurements.numbers) < 3 or is_renewed
        return Evidence(
            guides=is_young or (agrees and self.inliers >= MIN_TRACKS),
            misfit="Many tracks disagree with the IMU"
            * (self.inliers < _GOOD_INLIER_SHARE * judged)
            or "Most depths disagree with the tracks" * depths_differ,
            news=news,
        )

    def is_blind(self, frame: Frame) -> bool:
        return frame.tracks < MIN_TRACKS

    def learn_noise(self, fit: TrackFit) -> None:
        """Raise the pixel noise for rough tracks and lower it for fine ones, within limits.

        Fine tracks err by sliding, which a fit mostly hides, so their residuals count severalfold.
        """
        if not fit.usable.any():
            return
        self.tracks_slide = fit.jitter_px < fit.residual_px
        self._white_lead += 1 if fit.jitter_px > _WHITE_SHARE * fit.residual_px else -1
        new_share = fit.jitter_px / max(fit.residual_px, 1e-9)
        now = np.interp(new_share, (_SLIDING_SHARE, _WHITE_SHARE), (_MOST_OVERCONFIDENCE, 1.0))
        self.overconfidence += _FORGETTING * (float(now) - self.overconfidence)
        stated_px = self.settings.landmarks.sigma_px
        fine_px = min(max(_SLIDING * fit.residual_px, _LEAST_NOISE_SHARE * stated_px), stated_px)
        self.noise_px = min(max(fit.jitter_px, fine_px), _MAX_NOISE_INFLATION * stated_px)

    def learn_depth(self, fit: TrackFit) -> None:
        self.inverse_depth = fit.typical_inverse_depth() or self.inverse_depth

    def _resting_on(self, numbers: list[int]) -> np.ndarray:
        return self.tracks.resting_on(self.measurements.resting_on(numbers))

    def _midway_keys(self, numbers: list[int]) -> list[int]:
        """Of the IMU's errors on both sides of some keyframes."""
        wanted = {keys.midway_error(later) for n in numbers for later in (n, n + 1)}
        return sorted(filter(self.variables.values.exists, wanted))
