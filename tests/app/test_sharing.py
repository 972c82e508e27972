"""One study on one device, on four, on two processes, and after a kill."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

from jaxfilter.app.cluster import Cluster

STUDY = """
task = "study"
model = "nonlinear_growth"
steps = 50
replications = 203
chunk = 7
chunk_folder = "chunks"
methods = { sir = { name = "particle", n = 300 } }
"""


def started(out, *options, devices=1):
    command = [sys.executable, "-m", "jaxfilter", "run", "study.toml", "--out", out, *options]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def finished(*processes):
    try:
        printed = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes)
    return printed


def assert_same_study(out):
    ours, theirs = (
        pd.read_csv(f"{x}/series.csv").filter(regex="^(?!.*seconds)") for x in (out, "one")
    )
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-12, atol=0)
    assert not list(Path("chunks").glob("*.npz"))


@pytest.fixture
def alone(command):
    Path("study.toml").write_text(STUDY)
    command("run", "study.toml", "--out", "one")


@pytest.mark.slow
def test_two_processes_of_two_devices(alone, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(cache := Path("compiled").resolve()))
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        shared = ["--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", "2"]
    finished(*(started("two", *shared, "--process", str(i), devices=2) for i in (0, 1)))
    assert_same_study("two")
    assert not list(cache.glob("*")), "a second run could hang on what the first one cached"


@pytest.mark.slow
def test_four_devices(alone):
    finished(started("four", devices=4))
    assert_same_study("four")


@pytest.mark.slow
def test_a_killed_run_resumes(alone, command):
    victim = started("again")
    while victim.poll() is None and len(list(Path("chunks").glob("*.npz"))) < 2:
        time.sleep(0.002)
    victim.kill()
    victim.communicate()
    assert not Path("again").exists()
    assert "from an earlier run" in command("run", "study.toml", "--out", "again")
    assert_same_study("again")


def test_bench_refuses_an_absent_device(command):
    assert "finds no tpu" in command("bench", "--device", "tpu", code=2)


@pytest.mark.slow
def test_bench_names_its_device_and_precision(command):
    printed = command("bench", "--size", "0.001")
    assert "runs on the CPU" in printed and "(cpu), float32" in printed and "parallel" in printed


@pytest.mark.parametrize(
    ("flags", "used"), [([], "float32"), (["--precision", "float64"], "float64")]
)
def test_a_tpu_gets_float32_unless_the_precision_is_named(command, monkeypatch, flags, used):
    monkeypatch.setattr("jax.default_backend", lambda: "tpu")
    command("monitor", "nile", "--out", "out", *flags)
    assert f'precision = "{used}"' in Path("out/config.toml").read_text()


def test_an_explicit_coordinator_listens_everywhere_and_asks_no_scheduler(monkeypatch):
    calls = []
    monkeypatch.setattr("jax.distributed.initialize", lambda **options: calls.append(options))
    Cluster("node1:4321", 2, 0).join()
    assert calls[0]["coordinator_bind_address"] == "[::]:4321"
    assert calls[0]["cluster_detection_method"] == "deactivate"
