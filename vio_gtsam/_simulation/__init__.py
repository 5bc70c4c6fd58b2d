"""Seeded recordings with exact ground truth: IMU samples, and feature tracks or images."""
