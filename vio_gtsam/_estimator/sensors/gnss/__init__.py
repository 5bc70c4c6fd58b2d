"""A satellite receiver: its fixes, their errors, and the place of the window on the Earth."""
