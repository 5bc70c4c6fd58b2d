"""Text files as people save them: decoding, YAML and tables."""
