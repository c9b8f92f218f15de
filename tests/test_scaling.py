"""The scaling laws, by counted operations. The clock's version is `python -m benches.scaling`."""

import subprocess
import sys

import numpy as np
import pytest

import greyfit as gf
from benches import table1
from benches.suite.sweeps import LAWS, dense_buffers, gradient
from conftest import ROOT
from greyfit import _core
from models import duffing_data, duffing_model
from reference import assert_close


def operations(work):
    before = _core.work_counters()[1]
    work()
    return _core.work_counters()[1] - before


@pytest.mark.parametrize("law", LAWS.values(), ids=list(LAWS))
def test_the_recursions_grow_as_the_paper_says(law):
    counts = []
    for size in law.sizes[:2]:
        sizes = {**law.others, "steps": 4, law.variable: size}
        buffers = dense_buffers(**sizes)
        counts.append(operations(lambda buffers=buffers: gradient(law.recursion, buffers)))
    exponent = np.log(counts[1] / counts[0]) / np.log(law.sizes[1] / law.sizes[0])
    assert exponent == pytest.approx(law.exponent, abs=0.1)


@pytest.mark.parametrize("mode", ["forward", "adjoint"])
def test_a_compiled_gradient_is_linear_in_the_record(mode):
    problems = [gf.Problem(duffing_model(), duffing_data(rows)) for rows in (100, 1000)]
    counts = [operations(lambda p=p: p.value_and_grad(p.start, mode)) for p in problems]
    assert counts[1] == 10 * counts[0] > 0


def test_the_closed_form_baseline_agrees():
    problem, baseline = table1.contenders(20)
    assert_close(problem.value_and_grad(problem.start)[1], baseline())


def test_the_asv_suite_runs():
    command = [sys.executable, "-m", "benches.scaling", "--quick"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    assert all(name in done.stdout for name in LAWS)
