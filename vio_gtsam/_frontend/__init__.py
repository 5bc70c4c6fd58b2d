"""From images to feature tracks. `tracker.Tracker` is the entry point."""
