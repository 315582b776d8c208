"""Pictures of a solution. They use no global Matplotlib state, so they work without a screen."""

from .figure import draw, picture_format, save_picture
from .region import draw_region

__all__ = ["draw", "draw_region", "picture_format", "save_picture"]
