"""The rotation that the camera sees, and its comparison with the gyro. It needs no trajectory."""
