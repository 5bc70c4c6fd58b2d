# TUM-VI in its EuRoC export, unpacked. The cameras' calibration comes from dso/camchain.yaml and
# the ground truth from mav0/mocap0.
dataset:
  cameras: [0, 1]
  imu_noise:  # of its BMI160
    gyroscope_noise_density: 0.00016
    accelerometer_noise_density: 0.0028
    gyroscope_random_walk: 2.2e-5
    accelerometer_random_walk: 0.00086
