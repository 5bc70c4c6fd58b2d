# The preset gauge_prior, on the sample recording.
# For another recording: vio-gtsam run DATASET --preset gauge_prior
extends: gauge_prior
dataset:
  path: v101
