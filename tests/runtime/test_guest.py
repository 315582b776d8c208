"""The package leaves its user's process as it found it, and does not mind how it found it."""

import copy
import multiprocessing
import os
import pickle
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import highspy
import pytest
import threadpoolctl
from reference import line

import mintime_jax as mt
from mintime_jax.methods.collocation import transcription
from mintime_jax.runtime.kernel import one_blas_thread


def from_a_box():
    sets = {"start": mt.Box([-2, 0], [-1, 0]), "states": mt.Box(-3, [3, 3]), "target": [0, 0]}
    return line(lambda t, x, u: [x[1], u[0]], **sets)


def users_highs():
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 2)
    highs.minimize(highs.addVariable(lb=3))
    return highs.getModelStatus(), highs.getObjectiveValue()


def test_the_users_highs_and_ipopt_options_do_not_matter(tmp_path, monkeypatch, capfd):
    def session():
        return users_highs(), mt.solve(from_a_box()), users_highs()

    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nprint_level 5\noutput_file ipopt.log\n")
    with ThreadPoolExecutor(1) as thread:  # HiGHS remembers, for each thread
        before, solution, after = thread.submit(session).result()
    assert before == after == (highspy.HighsModelStatus.kOptimal, 3)
    assert solution.status is mt.Status.CERTIFIED
    assert solution.upper_bound == pytest.approx(2, rel=1e-4)
    assert (os.listdir(), capfd.readouterr().out) == (["ipopt.opt"], "")


@pytest.mark.usefixtures("general_methods")
def test_ctrl_c_inside_ipopt_ends_the_run(monkeypatch):
    nlp, calls = transcription.Transcription.nlp, []

    def interrupted(*arguments, **options):
        program = nlp(*arguments, **options)
        first, *others = program.pointwise

        def function(points):
            calls.append(points)
            if len(calls) == 12:
                signal.raise_signal(signal.SIGINT)
            return first.function(points)

        return program._replace(pointwise=[first._replace(function=function), *others])

    monkeypatch.setattr(transcription.Transcription, "nlp", interrupted)
    previous, threads = signal.signal(signal.SIGINT, signal.default_int_handler), set(_threads())
    try:
        with pytest.raises(KeyboardInterrupt):
            mt.solve(from_a_box())
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(calls) < 24
    assert set(_threads()) <= threads


def _threads():
    return [thread for thread in threading.enumerate() if "HiGHS" in thread.name]


def test_calls_that_overlap_leave_the_blas_as_it_was():
    def counts():
        pools = threadpoolctl.threadpool_info()
        return {pool["num_threads"] for pool in pools if "scipy" in pool["prefix"]}

    first, second = one_blas_thread(), one_blas_thread()
    with one_blas_thread():
        pass  # it loads the libraries
    with threadpoolctl.threadpool_limits(2, "blas"):
        if (before := counts()) in ({1}, set()):
            pytest.skip("This BLAS has no threads to lose.")
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == before


def test_a_solution_survives_a_pickle(zermelo, solved):
    solved.policy(0, [0, -1])
    for other in (pickle.loads(pickle.dumps(solved)), copy.deepcopy(solved)):
        assert (str(other), other.history) == (str(solved), solved.history)
        assert other.policy(0, [0, -1]).tolist() == solved.policy(0, [0, -1]).tolist()
    assert mt.verify(zermelo, other).ok


def test_a_problem_that_cannot_be_pickled_is_left_behind():
    lock = threading.Lock()
    solution = mt.solve(line(lambda t, x, u: u * (lock is not None)))
    other = pickle.loads(pickle.dumps(solution))
    assert (other.lower_bound, other.upper_bound) == (solution.lower_bound, solution.upper_bound)
    with pytest.raises(mt.InputError, match="problem"):
        other.policy(0, [0])


def _solve_to(goal):
    return mt.solve(line(target=[goal]))


@pytest.mark.slow
def test_a_pool_of_processes_returns_solutions():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        solutions = list(pool.map(_solve_to, [0.5, 1.5]))
    assert [solution.upper_bound for solution in solutions] == pytest.approx([0.5, 1.5])
    assert solutions[0].policy(0, [0])[0] == pytest.approx(1, abs=0.05)
