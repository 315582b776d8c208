"""The methods that `solve` runs. Their order only breaks ties, and orders their warm-ups."""

from typing import Any

from ..loop.strategy import Strategy
from ..methods.collocation.strategy import Collocation
from ..methods.ladder.strategy import Ladder
from ..methods.linear.strategy import Linear
from ..methods.mesh.strategy import Mesh
from ..methods.shooting.polish import Polish
from ..methods.shooting.search import Search
from ..methods.tube.strategy import Tube
from .thorough import Thorough

STRATEGIES: tuple[Strategy[Any], ...] = (
    Collocation(),
    Linear(),
    Ladder(),
    Mesh(),
    Polish(),
    Search(),
    Tube(),
    Thorough(),
)
