# A simulated car with a receiver and wheel speeds: vio-gtsam run sim --preset drive
simulation:
  path: drive
  camera_rate_hz: 10
gnss:
  enabled: true
wheels:
  enabled: true
