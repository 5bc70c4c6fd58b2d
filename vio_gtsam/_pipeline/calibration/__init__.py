"""`vio-gtsam calibrate`: a rig found from an ordinary recording."""
