"""From a recording or live sensors, through the estimator, to files and figures."""
