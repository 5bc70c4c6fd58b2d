# The preset euroc_stereo, to copy and add your own settings to.
# vio-gtsam run DATASET --preset config/euroc_stereo.yaml
extends: euroc_stereo
