"""Visual-inertial odometry on GTSAM."""
