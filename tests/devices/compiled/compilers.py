"""XLA's own compilers for an A100 and a TPU v5e, which need no device, and a count of launches."""

import functools
import os
import re
import socket
from typing import NamedTuple

import jax
from jax.experimental import topologies

PLATFORM = os.environ["DEVICE"]
# From NVIDIA's data sheet for the A100 with 40 GB.
_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 40 * 2**30,
    "memory_bandwidth": 1555 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{major: 8}",
}


@functools.cache
def device():
    if PLATFORM == "cuda":
        fields = " ".join(f"{name}: {value}" for name, value in _A100.items())
        target = 'platform_name: "CUDA" dnn_version_info {major: 9 minor: 10} gpu_device_info '
        options = {"target_config": target + "{" + fields + "}", "topology": "1x1x1"}
        return topologies.get_topology_desc("gpu", "cuda", **options).devices[0]
    # libtpu would ask a cloud's metadata server for its settings, so it gets no network.
    with open("/proc/net/route", encoding="ascii") as routes:
        is_cut_off = len(routes.readlines()) <= 1
    has_card = any(re.match("eth|en|wl", name) for _, name in socket.if_nameindex())
    if has_card or not is_cut_off or os.environ.get("TPU_SKIP_MDS_QUERY") != "1":
        raise RuntimeError("the TPU's compiler may be loaded only as `make test-devices` does it")
    return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]


def optimised(function, *arrays):
    """The text of the program that the device would run. The arrays give only shapes and types."""
    there = jax.sharding.SingleDeviceSharding(device())
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), arrays)
    return jax.jit(function).lower(*types).compile().as_text()


class Counts(NamedTuple):
    kernels: int  # in one call
    waits: int  # for the host, in one call
    waits_in_loops: int  # those among them that come again in each turn of a loop


def counted(text, turns=1, side=max):
    """A loop of unknown length is given `turns`. Of a branch, `side` picks by the kernels."""
    computations = {}
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) \(", line):
            lines = computations["ENTRY" if header[1] else header[2]] = []
        elif line.startswith("  ") and computations:
            lines.append(line.partition("metadata=")[0] + line.partition("backend_config=")[2])

    def of_line(line):
        operation = re.search(r" (while|conditional|fusion|custom-call|copy|sort)\(", line)
        if operation and operation[1] == "while":
            body, length = (
                of(re.search(r"body=%([^\s,]+)", line)[1]),
                re.search(r'"n":"(\d+)', line),
            )
            times = int(length[1]) if length else turns
            waits = times * (body.waits + (length is None))
            return Counts(times * body.kernels, waits, waits)
        if operation and operation[1] == "conditional":
            names = re.findall(r"%([^\s,}]+)", line.partition("_computation")[2])
            taken = side(of(name) for name in names if name in computations)
            return taken._replace(waits=taken.waits + 1)
        return Counts(bool(operation), 0, 0)

    def of(name):
        return Counts(*map(sum, zip(*map(of_line, computations[name]), strict=True)))

    return of("ENTRY")
