"""Scores a trajectory against ground truth, through evo."""
