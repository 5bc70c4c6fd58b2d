# The preset gauge_fixed, on the sample recording.
# For another recording: vio-gtsam run DATASET --preset gauge_fixed
extends: gauge_fixed
dataset:
  path: v101
