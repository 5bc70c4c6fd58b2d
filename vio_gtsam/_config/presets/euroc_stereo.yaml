# EuRoC MAV with both cameras; a sequence that lacks one is refused.
dataset:
  cameras: [0, 1]
