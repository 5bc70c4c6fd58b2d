"""Recordings, calibrations and trajectories, read from files and written to them."""
