"""Finding the first states: at rest, in motion, or from ground truth."""

from vio_gtsam._estimator.initialisation.initialiser import Initialiser
from vio_gtsam._estimator.initialisation.start import NotYetError, Start, known_start

__all__ = ["Initialiser", "NotYetError", "Start", "known_start"]
