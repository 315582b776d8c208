"""Pictures of a solution. They use no global Matplotlib state, so they work without a screen."""

from .figure import draw, picture_format, save_picture

__all__ = ["draw", "picture_format", "save_picture"]
