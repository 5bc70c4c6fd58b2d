"""The image front end's settings."""

from pathlib import Path

from pydantic import Field

from vio_gtsam._config.section import Section


class FrontendSettings(Section):
    """How images become feature tracks."""

    max_tracks: int = Field(150, ge=10, le=2000)
    """Tracks kept in the first camera."""
    mask: Path | None = None
    """An image of the first camera's size, black where nothing may be tracked."""
