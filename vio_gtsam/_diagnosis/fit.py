"""Whether a run's measurements fit its model, and if not, why. It needs no ground truth."""

from collections.abc import Sequence

from vio_gtsam._diagnosis.finding import Finding
from vio_gtsam._diagnosis.steadiness import CLOCK_STEP, STABILISATION
from vio_gtsam._estimator.verdict import Verdict

CHECK = "fit"
# Faults of the recording that no calibration mends, the gravest first.
_SPOILING = CLOCK_STEP, STABILISATION, "saturation", "fixed spots", "vibration"


def spoils_accelerometer(finding: Finding) -> bool:
    return finding.severity != "ok" and finding.check in ("saturation", "vibration")


def fit_finding(verdict: Verdict, others: Sequence[Finding], family: str) -> Finding:
    """`others` are the findings on the recording, and `family` that of the visual factors."""
    symptom = verdict.misfit
    if verdict.held_wrongly:
        parts, settings = zip(
            *((part.title, part.setting) for part in verdict.held_wrongly), strict=True
        )
        evidence = f"The data contradict what is held constant: the {', the '.join(parts)}."
        remedy = " ".join(f"Set calibration.{name}: auto." for name in dict.fromkeys(settings))
        return Finding("warning", CHECK, evidence, remedy)
    faults = {each.check: each for each in others if each.severity != "ok"}
    for cause in (faults[check] for check in _SPOILING if check in faults):
        if symptom or cause.check != "saturation":  # a few clipped samples do no harm
            evidence = f"{symptom or ''} The likeliest cause is {cause.check}: {cause.evidence}"
            return Finding("warning", CHECK, evidence.strip(), cause.remedy)
    if not symptom:
        return Finding("ok", CHECK, "The tracks and the IMU agree.")
    if family != "vins_batched":
        symptom += f" The {family} factors cannot estimate a rolling shutter or the intrinsics."
        return Finding("warning", CHECK, symptom, "Try factors.visual: vins_batched.")
    remedy = (
        "Nothing shows the cause. Look for image stabilisation, autofocus, a loose mount, or a "
        "view filled by things that move."
    )
    return Finding("warning", CHECK, symptom, remedy)
