# The first 30 s of EuRoC V1_01, as IMU samples and feature tracks. They come with gtsam, but their
# ground truth does not: to score the run, add --set dataset.groundtruth=FILE.
# vio-gtsam run config/v101.yaml
dataset:
  path: v101
