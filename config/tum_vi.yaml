# The preset tum_vi, to copy and add your own settings to.
# vio-gtsam run DATASET --preset config/tum_vi.yaml
extends: tum_vi
