# The preset euroc_mono, to copy and add your own settings to.
# vio-gtsam run DATASET --preset config/euroc_mono.yaml
extends: euroc_mono
