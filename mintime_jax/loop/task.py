"""What one run is asked to do, and what its strategies would otherwise each work out."""

import dataclasses
import functools
import math
import zlib
from typing import NamedTuple

import numpy as np

from ..certify.chosen_reach import reach, regular_reach
from ..certify.linear.states import linear_part
from ..certify.memory import Memory
from ..errors import UnsupportedError
from ..expression.calculus import inputs_read
from ..expression.formula import Formula
from ..expression.node import operations, ordered
from ..model.checks import check_domain
from ..model.domain import Boxes
from ..model.layout import Layout, layout_of
from ..model.model import Model
from ..model.tracing import Traced
from ..paths.explore import Scales, explore
from ..paths.ground import Ground
from ..paths.smoothing import without_jumps
from ..runtime.clock import Clock
from ..witness.witness import Witness
from .guess import Guess
from .options import Options

_HORIZONS = 8 * 4.0 ** np.arange(6)  # tried without a path, in the problem's unit of time
_MANY_HORIZONS = 16 * 4.0 ** np.arange(12)  # in the survey's time, which may fall far short
_SHORT = 24  # of the survey's times: a horizon that needs no shorter trial
_LEAST_COMPILATION, _PER_OPERATION, _PER_TABLE = 0.6, 0.003, 0.8  # nominal seconds
_PER_ARRAY_OPERATION, _PER_SIMULATED_OPERATION = 0.008, 0.001
_COSTLY = 2e4  # operations of the dynamics
_REUSE = 0.99  # a tube serves down to this share of the horizon that it was made for


class Region(NamedTuple):
    tube: Boxes  # it holds every path that arrives within the horizon
    obstacle: str  # why nothing can be proved on it


@dataclasses.dataclass(frozen=True)
class Task:
    memory: Memory  # the model, and what the checkers have established about it
    options: Options
    clock: Clock
    features: Formula | None = None
    guess: Guess | None = None
    earlier_records: int = 0  # a resumed run must not repeat the random choices that came before
    aim: float = math.inf  # in a run that only serves another: a bound that ends that one
    _regions: dict[float, Region] = dataclasses.field(default_factory=dict, init=False)

    @property
    def model(self) -> Model:
        return self.memory.model

    def random(self, purpose: str) -> np.random.Generator:
        """A stream of its own for each purpose, so that one strategy does not disturb another."""
        key = zlib.crc32(purpose.encode())
        return np.random.default_rng([self.options.seed, self.earlier_records, key])

    @property
    def feature_count(self) -> int:
        return 0 if self.features is None else len(self.features.outputs)

    @functools.cached_property
    def compilation(self) -> float:
        """The nominal seconds for one kernel that holds the dynamics."""
        dynamics, least = self.model.system.dynamics, _LEAST_COMPILATION
        if isinstance(dynamics, Traced):
            return least + _PER_ARRAY_OPERATION * dynamics.length
        length, tables = len(ordered(self.model.dynamics)), len(self.model.tables)
        return least + _PER_OPERATION * length + _PER_TABLE * tables

    @functools.cached_property
    def simulation_compilation(self) -> float:
        """Likewise for the simulation, which holds the user's own function, and no derivative."""
        return _LEAST_COMPILATION + _PER_SIMULATED_OPERATION * self.model.original.length

    @functools.cached_property
    def is_costly(self) -> bool:
        """Whether thousands of random samples, as behind `scales`, would outlast a whole proof."""
        return operations(self.model.dynamics) > _COSTLY

    @functools.cached_property
    def couplings(self) -> int:
        """The entries of the dynamics' Jacobian that may not be zero."""
        return sum(map(len, inputs_read(self.model.dynamics)))

    @functools.cached_property
    def layout(self) -> Layout | None:
        return layout_of(self.model)

    @functools.cached_property
    def witness(self) -> Witness:
        return Witness(self.memory, self.clock)

    @functools.cached_property
    def ground(self) -> Ground:
        return Ground(self.model)

    @functools.cached_property
    def scales(self) -> Scales:
        return explore(self.model, self.random("scales"), self.clock)

    @functools.cached_property
    def smooth(self) -> Model:
        return without_jumps(self.model, self.scales.units, self.random("smoothing"))

    @functools.cached_property
    def trial_horizons(self) -> list[float]:
        """The survey's time needs no kernel. On a map it is a good guess."""
        if self.model.linked:
            return [self.model.horizon]
        survey, layout = self.model.survey, self.layout
        if self.model.is_large or (self.model.is_linear and linear_part(self.memory).is_whole):
            return np.unique(np.minimum(_MANY_HORIZONS * survey.time, self.model.horizon)).tolist()
        is_map = layout is not None and layout.is_map and self.model.size == 2
        if is_map and self.model.horizon <= _SHORT * survey.time:
            return [self.model.horizon]
        unit = 2 * survey.time if is_map or self.is_costly else self.scales.units.time
        horizons = np.minimum(_HORIZONS * unit, self.model.horizon)
        return np.unique(horizons).tolist()

    @property
    def least_last_horizon(self) -> float:
        """The last of `trial_horizons` is no shorter."""
        return min(_SHORT * self.model.survey.time, self.model.horizon)

    def region(self, horizon: float, *, has_path: bool) -> Region:
        for made_for, region in self._regions.items():
            if _REUSE * made_for <= horizon <= made_for:
                return region
        model, system, obstacle = self.model, self.model.system, ""
        # A horizon that is only a guess must not make the user's tables seem too short.
        check_domain(model, horizon if has_path else 0.0)
        tube = Boxes(np.r_[0, system.lower][None], np.r_[horizon, system.upper][None])
        try:
            tube = reach(self.memory, horizon)
            if self.options.certifier is not None:
                regular_reach(self.memory, horizon, self.clock)
        except UnsupportedError as error:
            obstacle = "" if self.options.certifier is None else str(error)
        return self._regions.setdefault(horizon, Region(tube, obstacle))
