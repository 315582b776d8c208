"""Which cards a task of a cluster job takes."""

import os

import jax
import pytest
from jax._src import xla_bridge

from mintime_jax.runtime import cluster, process


@pytest.fixture(autouse=True)
def _no_job(monkeypatch):
    for name in [name for name in os.environ if name.startswith(("SLURM", "OMPI", "JAX_LOCAL"))]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize(
    ("visible", "more", "expected"),
    [
        ("0,1,2,3", {}, [[]]),
        ("2,3", {}, [[0], [1]]),
        ("0,1,2,3", {}, [[0, 2], [1, 3]]),
        ("GPU-8f1c,GPU-02ab", {}, [[0], [1], [0], [1], [0]]),
        ("0", {}, [[0], [0]]),
        ("0", {"SLURM_GPUS_PER_TASK": "1"}, [[], []]),
        ("0,1", {"SLURM_TRES_PER_TASK": "cpu=4,gres/gpu=2"}, [[], []]),
        ("", {}, [[], []]),
    ],
)
def test_a_task_asks_only_for_cards_that_it_sees(visible, more, expected, monkeypatch):
    settings = {"SLURM_STEP_TASKS_PER_NODE": f"{len(expected)}(x2)", "SLURM_NODEID": "1"}
    for rank, cards in enumerate(expected):
        own = {"CUDA_VISIBLE_DEVICES": visible, "SLURM_LOCALID": str(rank)}
        for name, value in (settings | more | own).items():
            monkeypatch.setenv(name, value)
        assert process.own_cards() == cards


def test_a_hosts_cards_wait_for_no_other_host(monkeypatch):
    """As far as the call that would start CUDA's client."""
    settings, client = {}, xla_bridge.xla_client
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    with monkeypatch.context() as patch:
        patch.setattr(jax.config, "update", settings.__setitem__)
        patch.setattr(jax.distributed, "initialize", lambda *_, **__: None)
        patch.setattr(process.atexit, "register", lambda _: None)
        process.join_cluster()
    for name, value in {"client": object(), "process_id": 2, "num_processes": 3}.items():
        monkeypatch.setattr(cluster.state(), name, value)
    monkeypatch.setattr(client, "pjrt_plugin_initialized", lambda _: True)
    monkeypatch.setattr(client, "make_c_api_client", lambda name, options, *_: options)
    name = "jax_pjrt_client_create_options"
    with xla_bridge.config.jax_pjrt_client_create_options(settings[name]):
        options = xla_bridge.make_pjrt_c_api_client("cuda", client.generate_pjrt_gpu_plugin_options)
    assert (options["node_id"], options["num_nodes"]) == (0, 1)
    assert (cluster.process_count(), cluster.is_writer()) == (3, False)
