"""Compiling, caching and falling back, each in a process of its own where that matters."""

import os
import platform
import re
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from torchrepol import ops
from torchrepol.ops import kernels
from torchrepol.ops.kernels import choice, cpu, machine_code, trial
from torchrepol.ops.lattices import Classic

CPU = torch.device("cpu")
SCRIPT = """
import gc, sys
{before}
import torch, torchrepol.cohort
from torchrepol import ops
assert "llvmlite.binding" not in sys.modules
for _ in range(2):
    distance = ops.classic_warp(torch.tensor([0.0, 1, 4]), torch.tensor([0.0, 2])).distance
loaded = [name for name in ("numba", "torch._dynamo") if sys.modules.get(name)]
print(distance.item(), *loaded)
gc.freeze()
"""


def start(cache, before=""):
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT.format(before=before)],
        env=os.environ | {"NUMBA_CACHE_DIR": str(cache)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


@pytest.fixture
def fresh(monkeypatch):
    monkeypatch.setattr(choice, "_proved", set())
    monkeypatch.setattr(choice, "_failures", {})


def test_workers_fill_the_cache_at_once_and_the_next_run_needs_no_numba(tmp_path):
    results = [each.communicate() for each in [start(tmp_path) for _ in range(2)]]
    assert ("5.0 numba\n", "") in results
    assert set(results) <= {("5.0 numba\n", ""), ("5.0\n", "")}
    assert start(tmp_path).communicate() == ("5.0\n", "")


def test_a_damaged_or_unwritable_cache_costs_only_time(tmp_path, monkeypatch):
    variant, compiled, compile_ = (
        machine_code.Variant("best_path", 32, ((1, 1),), 0),
        [],
        machine_code._compiled,
    )
    monkeypatch.setattr(machine_code, "_compiled", lambda x: compiled.append(x) or compile_(x))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    code = machine_code._object_code(variant)
    (file,) = tmp_path.rglob("*.bin")
    file.write_bytes(file.read_bytes()[:-9])
    assert len(machine_code._object_code(variant)) == len(code)
    assert len(machine_code._object_code(variant)) == len(code)
    assert len(compiled) == 2
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(file))  # Not even root can make a folder here.
    assert len(machine_code._object_code(variant)) == len(code)


@pytest.mark.parametrize("missing", ["numba", "llvmlite"])
def test_a_numba_that_will_not_load_gives_one_warning(missing, tmp_path):
    out, warning = start(tmp_path, f"sys.modules[{missing!r}] = None").communicate()
    assert out == "5.0\n"
    assert re.fullmatch(rf"warning: the fused kernels do not work on cpu .*{missing}.*\n", warning)


@pytest.mark.parametrize("name", ["mean_path", "mean_path_backward"])
def test_a_wrong_kernel_is_never_used(name, fresh, monkeypatch, caplog):
    def results():
        x = trial.example(Classic, device=CPU).first.requires_grad_()
        distance = ops.classic_warp(x[0], x[1], temperature=0.5).distance
        return distance, torch.autograd.grad(distance, x)

    with kernels.disabled():
        expected = results()
    right = getattr(cpu, name)
    monkeypatch.setattr(cpu, name, lambda *given: tuple(1.01 * x for x in right(*given)))
    for _ in range(2):
        assert_close(results(), expected)
    assert len(caplog.records) == 1
    assert "differs from torch's by 0.01" in kernels.why_unavailable(CPU)


def test_running_out_of_memory_is_no_fault_of_the_kernel(fresh, monkeypatch):
    def full(_):
        raise torch.OutOfMemoryError

    with monkeypatch.context() as patch:
        patch.setattr(cpu, "best_path", full)
        with pytest.raises(torch.OutOfMemoryError):
            ops.classic_warp(torch.ones(3), torch.ones(3))
    assert not kernels.why_unavailable(CPU)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="knows x86's names")
@pytest.mark.parametrize("name", trial.FUNCTIONS)
def test_the_assembly_has_vector_instructions(name):
    steps = trial.example(Classic, device=CPU).grid.steps
    text = machine_code.assembly(machine_code.Variant(name, 32, steps, 0))
    for instruction in ("sub", "mul", "max"):
        assert re.search(rf"\tv?{instruction}ps\t", text)
