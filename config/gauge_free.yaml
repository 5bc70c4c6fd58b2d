# Adds no information on position and yaw; the covariance is relative to the window's oldest pose.
# For another recording: vio-gtsam run DATASET --preset config/gauge_free.yaml
dataset:
  path: v101
gauge:
  mode: free
