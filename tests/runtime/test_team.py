"""Work on several cores: the same results, and nothing left behind."""

import dataclasses
import os
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError

import numpy as np
import pytest

import mintime_jax as mt
from benchmarks.known import BEST
from mintime_jax.certify.chosen_reach import reach
from mintime_jax.certify.corridors.tree import Op, Step
from mintime_jax.certify.ladder import branch_and_bound
from mintime_jax.certify.ladder.proof import check, make_certifier
from mintime_jax.certify.memory import Memory
from mintime_jax.certify.tube.proof import TubeCertificate
from mintime_jax.loop.options import Options
from mintime_jax.methods.collocation import early
from mintime_jax.methods.collocation.descent import Descent, NlpOptions
from mintime_jax.methods.collocation.guesses import from_a_line
from mintime_jax.methods.tube import programs
from mintime_jax.model.build import build_model
from mintime_jax.paths.ground import Ground
from mintime_jax.result.proof_writing import encoded
from mintime_jax.runtime import messages
from mintime_jax.runtime.clock import Clock
from mintime_jax.runtime.kernel import as_a_guest
from mintime_jax.runtime.parallel import cores, helper, team
from mintime_jax.runtime.parallel.team import Job, Kind, team_of
from mintime_jax.runtime.parallel.work import Lookahead
from mintime_jax.runtime.sharing import divided
from mintime_jax.solver.run import make_task, run


@pytest.fixture
def asked(monkeypatch):
    """The helpers that have answered. They are used from the first job on."""
    ask, processes = helper.Helper.ask, []

    def watched(self, *arguments):
        if answer := ask(self, *arguments):
            processes.append(self._process)
        return answer

    monkeypatch.setattr(team, "_WORTH_A_PROCESS", 0.0)
    monkeypatch.setattr(helper.Helper, "ask", watched)
    return processes


def tube_alone(count, **options):
    options = Options(methods=["collocation", "tube"], gap=2e-3, **options)
    clock = Clock.start(options.time_limit, options.should_stop)
    with team_of(count), as_a_guest():
        return run(make_task(build_model(mt.problems.get("quadrotor")), options, clock)).solution


def test_pieces_run_side_by_side_and_come_back_in_order():
    barrier = threading.Barrier(3, timeout=30)
    with team_of(3):
        assert divided(lambda k: (barrier.wait(), k)[1], range(6)) == list(range(6))
        with pytest.raises(ZeroDivisionError):
            divided(lambda k: 1 / k, [1, 0, 2])
    assert not [thread for thread in threading.enumerate() if "team" in thread.name]


def test_one_core_does_nothing_that_is_not_asked_for():
    done = []
    with team_of(1):
        ahead = Lookahead(Clock.endless())
        jobs = [ahead.submit(lambda _, k=k: done.append(k) or k, rank=k) for k in range(3)]
        assert ahead.result(jobs[2]) == 2
    assert done == [2]


def test_work_that_may_not_be_needed_waits_while_the_caller_divides_its_own(monkeypatch):
    """However long one of its pieces takes."""
    monkeypatch.setattr(team, "_LULL", 0.01)
    has_begun = threading.Event()

    def piece(is_first):
        if is_first:
            ahead.submit(lambda _: has_begun.set(), rank=0)
            return has_begun.wait(0.5)
        return False

    with team_of(3):
        ahead = Lookahead(Clock.endless(), is_long=True)
        assert divided(piece, [True, False]) == [False, False]
        assert has_begun.wait(30)


def test_a_caller_does_not_wait_past_its_clock():
    has_begun = threading.Event()

    def until_the_end(clock):
        has_begun.set()
        while not clock.expired():
            time.sleep(0.01)

    with team_of(2):
        ahead = Lookahead(Clock.start(np.inf, has_begun.is_set), is_long=True)
        job = ahead.submit(until_the_end, rank=0)
        assert has_begun.wait(30)
        assert ahead.result(job) is None


def test_the_tube_is_the_same_on_any_number_of_cores(asked):
    one, three = tube_alone(1), tube_alone(3)
    assert asked and all(process is None or process.poll() is not None for process in asked)
    assert one.status is mt.Status.CERTIFIED
    assert [r.lower_bound for r in one.history] == [r.lower_bound for r in three.history]
    np.testing.assert_equal(encoded(one._certificate), encoded(three._certificate))


def test_a_helper_that_dies_costs_only_time(asked):
    def kill(_):
        for process in filter(None, asked):
            process.kill()

    assert tube_alone(2, callback=kill).lower_bound == tube_alone(1).lower_bound
    assert asked


def test_what_a_worker_sends_is_checked(monkeypatch):
    """This one claims every box, with dual vectors that are ten times too large."""

    def boastful(*arguments):
        duals, effort = programs.tightened(*arguments)
        return [(aim, 10 * dual) for aim, dual in duals], effort

    monkeypatch.setattr("mintime_jax.methods.tube.growth.tightened", boastful)
    solution = tube_alone(1, time_limit=8)
    assert solution.lower_bound <= BEST["quadrotor"]
    assert mt.verify(mt.problems.get("quadrotor"), solution)


@pytest.mark.usefixtures("float64")
def test_a_round_joins_only_the_branch_that_it_began_from():
    root = TubeCertificate(0.0, 1.1, 1.1, 12, 2, ()).planted(
        Memory(build_model(mt.problems.get("quadrotor"))), Clock.endless()
    )
    assert root.take(Step(Op.SPLIT, 6, 5, value=0.0))
    left, right = root.children
    with pytest.raises(ValueError, match="does not begin"):
        right.go_on_as(left.continued())
    with pytest.raises(ValueError, match="does not begin"):
        root.go_on_as(root.continued())
    left.go_on_as(left.continued())
    assert [step.op for step in root.all_steps()] == [Op.SPLIT, Op.LEAF, Op.LEAF]


def test_a_checkpoint_holds_the_open_branches(tmp_path):
    path, problem, records = tmp_path / "run.npz", mt.problems.get("quadrotor"), []

    def is_under_way():
        return sum(record.method == "tube" for record in records) >= 2

    stopped = tube_alone(1, checkpoint=path, callback=records.append, should_stop=is_under_way)
    with np.load(path) as arrays:
        values = arrays["resume_tube_tree_values"]
    resumed = tube_alone(2, checkpoint=path)
    assert (stopped.status, resumed.status) == (mt.Status.INTERRUPTED, mt.Status.CERTIFIED)
    assert {*values} - {0} and {*values} <= {step.value for step in resumed._certificate.steps}
    assert mt.verify(problem, resumed)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", ["dubins", "island", "race-car"])
def test_a_start_ends_the_same_in_a_helper(name, asked):
    ground, rng = Ground(build_model(mt.problems.get(name))), np.random.default_rng(0)
    first, second = (
        ([from_a_line(ground, k, BEST[name], 16, rng)], NlpOptions()) for k in range(2)
    )
    here, there = (Descent([ground], Clock.endless()) for _ in range(2))
    expected = here.optimise(*second)
    with team_of(2):
        starts = early.EarlyStarts(Clock.endless())
        starts.optimise(Descent([ground], Clock.endless()), first, [second], 0)
        found = starts.optimise(there, second, [], 0)
    assert len(asked) == 1
    assert there.effort == here.effort
    np.testing.assert_equal((found.motions, found[1:]), (expected.motions, expected[1:]))
    np.testing.assert_equal(found.legs[0].multipliers, expected.legs[0].multipliers)


@pytest.mark.usefixtures("float64")
def test_a_proof_in_wide_rounds_is_still_a_proof(solved, monkeypatch):
    monkeypatch.setattr(branch_and_bound, "_BEFORE_COMPILING", 0)
    monkeypatch.setattr(branch_and_bound, "_STAKE", 1e3)
    monkeypatch.setattr(branch_and_bound.Inequality, "batch", 64)
    monkeypatch.setattr(branch_and_bound, "_NEARLY_FREE", 0)
    model, certificate, rounds = solved._model, solved._certificate, []
    tube, dispatched = reach(Memory(model), certificate.tube_horizon), branch_and_bound.dispatched

    def outcome(certificate, count, keep=slice(None)):
        def watched(*arguments):
            rounds.append(len(arguments[1]))
            return list(dispatched(*arguments))[keep]

        monkeypatch.setattr(branch_and_bound, "dispatched", watched)
        with team_of(count):
            certifier = make_certifier("taylor", model)
            return check(Memory(model), certificate, tube, certifier, Clock.endless(), np.inf)

    one, three = outcome(certificate, 1), outcome(certificate, 3)
    assert one.holds and three.holds and one.work == three.work
    assert max(rounds) > 3
    assert not outcome(certificate, 3, keep=slice(-1)).holds  # as when time runs out
    value = certificate.value
    steeper = dataclasses.replace(value, coefficients=1.01 * value.coefficients)
    assert outcome(certificate._replace(value=steeper), 3).witnesses.size


@pytest.mark.parametrize("foreign", [os.getcwd, mt.solve, helper.Helper, np.save])
def test_a_message_cannot_name_other_code(foreign):
    with pytest.raises(pickle.UnpicklingError, match="may not hold"):
        messages.unpacked(messages.packed(foreign))


def test_the_tubes_helper_needs_no_jax():
    code = f"import sys, {helper.__name__}, {programs.__name__}; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("bound_to", "quota", "environment", "expected"),
    [
        (64, "max 100000", {}, 64),
        (6, "max 100000", {}, 6),
        (64, "250000 100000", {}, 3),
        (64, "max 100000", {"SLURM_CPUS_PER_TASK": "8"}, 8),
        (64, "max 100000", {"OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, 16),
        (32, "max 100000", {"OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, 32),
        (64, "", {"SLURM_STEP_TASKS_PER_NODE": "4(x2),2", "SLURM_NODEID": "2"}, 32),
    ],
)
def test_the_cores_that_were_given(bound_to, quota, environment, expected, monkeypatch, tmp_path):
    (tmp_path / "cpu.max").write_text(quota)
    monkeypatch.setattr(cores, "_QUOTA", tmp_path / "cpu.max")
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(bound_to), raising=False)
    monkeypatch.setattr(os, "environ", environment)
    assert cores.given_cores() == expected


def test_the_option_limits_them(zermelo):
    names = set()

    def note(_):
        names.update(thread.name for thread in threading.enumerate())

    mt.solve(zermelo, gap=0.2, cores=1, callback=note)
    assert names and not [name for name in names if "team" in name or "warm" in name]
    with pytest.raises(mt.InputError, match="cores"):
        mt.solve(zermelo, cores=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "gap"),
    [("cart-pole", 0.01), ("brockett6", 5e-4), ("drone", 0.03), ("drone-race", 0.02)],
)
def test_a_seed_gives_the_same_bracket_on_one_core_and_on_all(name, gap):
    """Bound to one core, XLA has one thread too."""
    code = f"import mintime_jax as mt; p = mt.problems.get({name!r})"
    code += f"; s = mt.solve(p, gap={gap}, time_limit=900)"
    command = [sys.executable, "-c", f"{code}; print(s.status, s.lower_bound, s.upper_bound)"]
    bound = ["taskset", "-c", str(min(os.sched_getaffinity(0)))]
    one, every = (subprocess.check_output(words) for words in (bound + command, command))
    assert one == every
    assert one.startswith(b"certified")


def test_closing_ends_a_job_that_waits_for_pieces_of_its_own():
    begun = threading.Event()

    def piece(_):
        begun.set()
        while not team.is_closed:
            time.sleep(0.01)

    with team_of(2) as team:
        job = Job(lambda clock: divided(piece, range(3)), Clock.endless(), Kind.LOCAL)
        team.post([job])
        assert begun.wait(10)
    assert isinstance(job.future.exception(0), CancelledError)
