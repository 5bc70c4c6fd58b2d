"""Residuals, their Jacobians, and thin GTSAM adapters for them."""
