# Holds the first keyframe's position and yaw.
gauge:
  mode: fixed
