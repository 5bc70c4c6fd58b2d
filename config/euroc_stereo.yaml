# EuRoC MAV with both cameras; a sequence that lacks one is refused.
# vio-gtsam run path/to/MH_01_easy --preset config/euroc_stereo.yaml
dataset:
  cameras: [0, 1]
