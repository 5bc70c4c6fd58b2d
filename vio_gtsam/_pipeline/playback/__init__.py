"""A recording, played through the stream."""
