"""The streaming estimator. It opens no file and prints nothing."""
