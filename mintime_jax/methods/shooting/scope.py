"""The problems that shooting can take."""

from ...loop.task import Task

_MOST_TIME_CONSTANTS = 500  # in the survey's time; explicit steps must follow each
_MOST_KNOTS = 20


def can_shoot(task: Task) -> bool:
    """Whether explicit steps from one start can follow it, and a kernel hold its limits."""
    model, track = task.model, task.ground.track
    if track and track.is_one_way and len(track.knots) > _MOST_KNOTS:
        return False  # there is one route, and the kinks of its tables stall the polish
    is_stiff = model.survey.decay * model.survey.time > _MOST_TIME_CONSTANTS
    is_plain = model.has_one_start and not model.mixed and not (model.is_large or task.is_costly)
    return is_plain and not is_stiff and len(model.few_obstacles) == len(model.obstacles)
