"""Seeded experiments on gauge and consistency, made with the estimator's own factors."""
