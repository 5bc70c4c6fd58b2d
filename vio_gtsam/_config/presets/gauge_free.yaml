# Adds no information on position and yaw; the covariance is relative to the window's oldest pose.
gauge:
  mode: free
