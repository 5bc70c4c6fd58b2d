"""The IMU: its samples, noise, preintegration and factors."""
