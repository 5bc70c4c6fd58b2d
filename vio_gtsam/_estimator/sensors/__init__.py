"""One folder or file for each sensor."""
