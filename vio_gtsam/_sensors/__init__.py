"""Measurement types, camera models and calibration."""
