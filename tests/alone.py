"""Running some of the solver's methods without the others."""

from mintime_jax.loop.options import Options
from mintime_jax.model.build import build_model
from mintime_jax.runtime.clock import Clock
from mintime_jax.runtime.kernel import numerics, one_blas_thread
from mintime_jax.solver.methods import FOR_STRETCHES, STRATEGIES
from mintime_jax.solver.run import make_task, run


def solve_with(names, problem, **options):
    options = Options(**options)
    clock = Clock.start(options.time_limit, options.should_stop)
    with one_blas_thread(), numerics():
        task = make_task(build_model(problem), options, clock)
        strategies = FOR_STRETCHES if task.model.stretches else STRATEGIES
        return run(task, [strategy for strategy in strategies if strategy.method in names]).solution
