"""What all sensors share: keyframes, variables, the motion between them, and the gauge."""
