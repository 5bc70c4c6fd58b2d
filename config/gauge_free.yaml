# The preset gauge_free, on the sample recording.
# For another recording: vio-gtsam run DATASET --preset gauge_free
extends: gauge_free
dataset:
  path: v101
