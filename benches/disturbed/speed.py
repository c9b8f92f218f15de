"""The filter's likelihood and gradient against JAX, and whole linear fits against statsmodels."""

import argparse
import json
import os
import time
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

import greyfit as gf
from benches import hardware
from benches.disturbed.workloads import ROWS, WORKLOADS
from benches.peers import CONTENDERS, JAX, launch
from benches.tabulate import number, section
from benches.trials import seconds_per_call
from greyfit import _core
from greyfit._engine.kernels import compile_stage

# A fit starts at this share of the true parameters.
START = 0.8
# An optimizer of statsmodels counts if it ends within this much of greyfit's -2 log L.
SAME_COST = 0.1


def model_of(work, share=1.0, **scheme):
    return (gf.Model if work.dt is None else gf.Model.from_ode)(
        lambda x, u, p: work.function(x, u[0], p.values),
        output=lambda x, u, p: [x[state] for state in work.measured],
        params={"values": share * np.array(work.truth)},
        x0=gf.Param(work.x0, fixed=True),
        **scheme if work.dt else {},
    )


def gradients():
    runners = (replace(CONTENDERS[name], module="benches.disturbed.jax_filter") for name in JAX)
    peers, rows = [json.loads(launch.run(runner)) for runner in runners], []
    has_avx2 = "avx2" in _core.backends()
    for name, work in WORKLOADS.items():
        (y, u), v = work.record(), work.point
        data = gf.Data(y=y, u=u, dt=work.dt or 1.0)
        fixed, controlled = (
            gf.Problem(model_of(work, **scheme), data, process_noise="auto")
            for scheme in ({"substeps": 1}, {})
        )
        # Most laptops have no wider vectors.
        with mock.patch.dict(os.environ, {"GREYFIT_BACKEND": "avx2"} if has_avx2 else {}):
            narrow = gf.Problem(model_of(work, substeps=1), data, process_noise="auto")
        theirs, how, cost, gradient = min(peer[name] for peer in peers)
        np.testing.assert_allclose(np.hstack(fixed.value_and_grad(v)), [cost, *gradient], rtol=1e-8)
        ours, by_avx2, default = (
            seconds_per_call(lambda p=p, v=v: p.value_and_grad(v))
            for p in (fixed, narrow, controlled)
        )
        figures = [number(1e9 * seconds / ROWS) for seconds in (ours, theirs)]
        ratios = [number(theirs / ours), number(theirs / by_avx2) if has_avx2 else ""]
        rows.append([name, *figures, *ratios, how, number(1e9 * default / ROWS)])
    header = ["workload", "greyfit", "best JAX", "JAX ÷ greyfit", "with AVX2", "which"]
    return section("Likelihood and gradient, in ns per row", [*header, "under error control"], rows)


class Linear(MLEModel):
    def __init__(self, work, y, u):
        n = len(work.x0)
        super().__init__(
            y, n, initialization="known", constant=work.x0, stationary_cov=0 * np.eye(n)
        )
        self.work, self.u = work, u
        self["design"], self["selection"] = np.eye(n)[list(work.measured)], np.eye(n)

    def update(self, params, **options):
        work, n = self.work, self.k_states
        p, q, r = np.split(
            super().update(params, **options), [len(work.truth), len(work.truth) + n]
        )
        self["transition"] = np.array(work.jacobian(None, None, p))
        self["state_intercept"] = np.outer(work.function(np.zeros(n), 1.0, p), self.u)
        self["state_cov"], self["obs_cov"] = np.diag(q**2), np.diag(r**2)


def timed(call):
    began = time.perf_counter()
    return call(), time.perf_counter() - began


def whole_fit(work):
    """With standard errors, from the same start. Our time includes tracing and compiling."""
    y, u = work.record()

    def ours():
        compile_stage.cache_clear()
        result = gf.fit(model_of(work, START), gf.Data(y=y, u=u), process_noise="auto")
        assert result.success and np.isfinite(result.stderr["values"]).all()
        return result

    def theirs(method):
        found = Linear(work, y, u).fit(result.history[0].v, method=method, maxiter=2000, disp=False)
        return -2 * found.llf, found.bse

    result, seconds = min((timed(ours) for _ in range(5)), key=lambda pair: pair[1])
    mismatch = abs(
        Linear(work, y, u).loglike(result.history[-1].v) * -2 / result.history[-1].cost - 1
    )
    runs = {method: timed(lambda method=method: theirs(method)) for method in ("lbfgs", "bfgs")}
    arrived = {name: run for name, run in runs.items() if run[0][0] < result.cost + SAME_COST}
    method, ((cost, _), peer) = min((arrived or runs).items(), key=lambda item: item[1][1])
    figures = [f"{seconds:.3f} s", f"{peer:.2f} s", method, number(peer / seconds)]
    return [*figures, f"{cost - result.cost:.1e}", f"{mismatch:.0e}"]


def fits():
    rows = [[name, *whole_fit(work)] for name, work in WORKLOADS.items() if work.dt is None]
    header = ["workload", "greyfit", "statsmodels", "by", "÷ greyfit", "its excess", "L differs by"]
    return section("A whole fit", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {"gradients": gradients, "fits": fits}
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    warnings.simplefilter("ignore")
    print(hardware.describe(), *(parts[name]() for name in parser.parse_args().parts), sep="\n\n")
