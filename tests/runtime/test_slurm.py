"""The cluster scripts, under a real Slurm. On Debian: apt install slurmctld slurmd iproute2."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mintime_jax as mt

pytestmark = pytest.mark.slow

SCRIPTS = Path(__file__).parents[2] / "scripts"
APART = ["unshare", "--net", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"]


@pytest.fixture
def under_slurm(tmp_path):
    has_tools = all(map(shutil.which, ("slurmctld", "slurmd", "ip", "unshare")))
    if not has_tools or subprocess.run([*APART, "true"], check=False).returncode:
        pytest.skip("it takes Slurm, and the right to make namespaces")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "JAX_PLATFORMS": "cpu", "SCRIPTS": str(SCRIPTS)}

    def run(script):
        words = [*APART, Path(__file__).with_name("slurm_on_loopback.sh"), "bash", "-ec", script]
        subprocess.run(words, cwd=tmp_path, env=environment, check=True, timeout=400)

    return run


def test_two_tasks_are_requeued_and_resume(under_slurm, tmp_path):
    under_slurm("""
        job=$(sbatch --parsable --nodes=1 --ntasks-per-node=2 --gpus-per-node=2 --cpus-per-task=1 \\
            --output=out.txt --error=err.txt $SCRIPTS/slurm.sbatch cart-pole --no-feedback)
        until grep -qsa resume_tube_heading cart-pole.npz; do sleep 0.5; done
        scontrol requeue $job
        until [[ $(squeue --noheader --format=%t) == PD ]]; do sleep 0.5; done
        cp cart-pole.npz stopped.npz
        scontrol update JobId=$job StartTime=now
        while [[ $(squeue --noheader) ]]; do sleep 0.5; done
    """)
    answers = [json.loads(line) for line in (tmp_path / "out.txt").read_text().splitlines()]
    assert [answer["status"] for answer in answers] == ["interrupted", "certified"]
    assert (tmp_path / "err.txt").read_text().count(" <= T <= ") > 2
    stopped, solution = (mt.load(tmp_path / name) for name in ("stopped.npz", "cart-pole.npz"))
    assert solution.history[: len(stopped.history)] == stopped.history
    assert "2 process" in solution.environment["device"]
    assert mt.verify(mt.problems.get("cart-pole"), solution)


def test_the_sweep_as_a_job_array(under_slurm, tmp_path):
    under_slurm("""
        sbatch --wait --array=1-2 --output=task-%a.txt \\
            --wrap "$SCRIPTS/sweep.py --problems double-integrator --seeds 0 1 2 --no-feedback"
    """)
    answers = [json.loads(path.read_text()) for path in (tmp_path / "sweep").glob("*.json")]
    assert [answer["status"] for answer in answers] == ["certified"] * 3
    shares = [(tmp_path / f"task-{k}.txt").read_text().count("certified") for k in (1, 2)]
    assert shares == [2, 1]
