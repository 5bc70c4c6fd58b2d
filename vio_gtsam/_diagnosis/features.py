"""Whether the first camera has enough tracks, and keeps them."""

from dataclasses import dataclass

from vio_gtsam._diagnosis.finding import Finding

FEWEST_TRACKS = 12
_MOST_STARVED_SHARE = 0.2
_LEAST_SURVIVING_SHARE = 0.3


@dataclass
class FeatureCounts:
    frames: int = 0
    starved_frames: int = 0
    observations: int = 0
    started: int = 0  # tracks at the start of each span
    survived: int = 0  # and those of them that reached its end

    def add_frame(self, tracks: int) -> None:
        self.frames += 1
        self.starved_frames += tracks < FEWEST_TRACKS
        self.observations += tracks

    def add_span(self, started: int, survived: int) -> None:
        self.started += started
        self.survived += survived

    def finding(self, span_s: float) -> Finding:
        frames = max(self.frames, 1)
        evidence = (
            f"{self.observations / frames:.0f} tracks a frame in {self.frames} frames; "
            f"{self.starved_frames} have fewer than {FEWEST_TRACKS}."
        )
        if not self.frames or self.starved_frames / frames > _MOST_STARVED_SHARE:
            remedy = "Check the exposure, the focus and the mask, and face something with texture."
            return Finding("warning", "features", evidence, remedy)
        if self.started:
            evidence += f" {self.survived / self.started:.0%} last another {span_s:g} s."
        if self.survived < _LEAST_SURVIVING_SHARE * self.started:
            remedy = "Look for motion blur, or for track ids that change from frame to frame."
            return Finding("warning", "features", evidence, remedy)
        return Finding("ok", "features", evidence)
