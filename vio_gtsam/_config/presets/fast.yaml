# Less computation than the defaults, for some loss of accuracy.
smoother:
  window: 8
