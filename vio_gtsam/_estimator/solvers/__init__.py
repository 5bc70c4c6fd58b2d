"""The smoother, and the batch solvers that work on the same graph."""
