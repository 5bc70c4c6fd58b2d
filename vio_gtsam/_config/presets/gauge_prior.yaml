# Penalises the first keyframe's position and yaw.
gauge:
  mode: prior
  prior_weight: 1.0e+8  # 1/σ², in 1/m² and 1/rad²
