# EuRoC MAV with the left camera alone. Calibration and ground truth come from the sequence.
dataset:
  cameras: [0]
