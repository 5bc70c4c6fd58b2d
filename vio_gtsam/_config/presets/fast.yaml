# Less computation than the defaults, for some loss of accuracy.
frontend:
  max_tracks: 100
keyframes:
  interval_s: 0.8
landmarks:
  max_kept: 10
smoother:
  window: 6
