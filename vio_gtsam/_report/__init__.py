"""Pages, plots and the live view."""
