"""The problems that shooting can take."""

from ...model.model import Model

_MOST_TIME_CONSTANTS = 500  # in the survey's time; explicit steps must follow each


def can_shoot(model: Model) -> bool:
    """Whether explicit steps from one start can follow it, and a kernel hold its limits."""
    is_stiff = model.survey.decay * model.survey.time > _MOST_TIME_CONSTANTS
    is_plain = model.has_one_start and not model.mixed and not model.is_large
    return is_plain and not is_stiff and len(model.few_obstacles) == len(model.obstacles)
