"""The cameras: their tracks, calibration and factors."""
