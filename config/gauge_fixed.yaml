# Holds the first keyframe's position and yaw.
# For another recording: vio-gtsam run DATASET --preset config/gauge_fixed.yaml
dataset:
  path: v101
gauge:
  mode: fixed
