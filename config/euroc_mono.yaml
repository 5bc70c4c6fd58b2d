# EuRoC MAV with the left camera alone. Calibration and ground truth come from the sequence.
# vio-gtsam run path/to/MH_01_easy --preset config/euroc_mono.yaml
dataset:
  cameras: [0]
