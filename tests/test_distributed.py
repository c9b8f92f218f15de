"""Work on other processes gives the same bits, and survives kills, full disks and Ctrl-C."""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import greyfit as gf
from conftest import ROOT
from greyfit._base.executors import run_tasks, worker_threads
from models import duffing, duffing_data, duffing_model
from reference import normal_equations

posix = pytest.mark.skipif(os.name != "posix", reason="sends signals and forks")


def lambda_model():
    return gf.Model.from_ode(
        lambda x, u, p: duffing(x, u, p),
        params=dict(duffing_model().params),
        x0=[0.5, -0.2],
        substeps=4,
    )


def lambda_problem():
    return gf.Problem(
        lambda_model(),
        duffing_data(2000, 0.05),
        loss=lambda e: np.sqrt(1 + e**2),
        penalties=lambda x, u, p: 1e-3 * x[0] ** 4,
    )


GRID = {"k": np.linspace(1, 2, 100), "c": np.linspace(-0.5, 0.5, 100)}


@pytest.fixture(scope="module")
def undisturbed():
    return gf.sweep(lambda_problem(), GRID, grad=True)


def assert_same(found, undisturbed):
    assert found.cost.tobytes() == undisturbed.cost.tobytes()
    np.testing.assert_array_equal(found.grad, undisturbed.grad)
    assert found.best == undisturbed.best


@pytest.fixture(scope="module")
def dask_client():
    from dask.distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        yield request.getfixturevalue("dask_client")
        return
    spawn = multiprocessing.get_context("spawn")
    with (
        ThreadPoolExecutor(3)
        if request.param == "threads"
        else ProcessPoolExecutor(2, spawn) as pool
    ):
        yield pool


def test_a_sweep_on_an_executor(executor, undisturbed):
    assert_same(gf.sweep(lambda_problem(), GRID, grad=True, executor=executor), undisturbed)


def test_fits_on_an_executor(executor):
    model, data = lambda_model(), duffing_data(100, 0.05)
    here, there = (gf.fit(model, data, starts=5, seed=2, executor=e) for e in (None, executor))
    assert (here.params, here.cost, len(here.minima)) == (
        there.params,
        there.cost,
        len(there.minima),
    )
    np.testing.assert_equal(
        here.bootstrap(20, seed=1), here.bootstrap(20, seed=1, executor=executor)
    )
    records = [duffing_data(80, 0.05, seed) for seed in range(4)]
    here, there = (
        gf.fit_each(model, records, loss=lambda e: e**2, executor=e) for e in (None, executor)
    )
    assert [r.params for r in here] == [r.params for r in there]
    np.testing.assert_array_equal(here[2].simulate(records[2]).y, there[2].simulate(records[2]).y)


def test_a_killed_dask_worker_loses_nothing(dask_client, undisturbed, tmp_path):
    victim = next(iter(dask_client.run(os.getpid).values()))
    parts_at_the_kill = []

    def kill():
        while len(parts := list(tmp_path.glob("*.parquet"))) < 3:
            time.sleep(0.001)
        os.kill(victim, signal.SIGKILL if os.name == "posix" else signal.SIGTERM)
        parts_at_the_kill.extend(parts)

    killer = threading.Thread(target=kill, daemon=True)
    killer.start()
    found = gf.sweep(lambda_problem(), GRID, grad=True, out=tmp_path, executor=dask_client)
    assert 0 < len(parts_at_the_kill) < len(list(tmp_path.glob("*.parquet")))
    assert_same(found, undisturbed)


def test_the_problem_is_sent_about_once_per_worker_and_flight_is_bounded():
    class Counting(ProcessPoolExecutor):
        payloads, futures, most = 0, (), 0

        def submit(self, function, *arguments):
            self.payloads += arguments[2] is not None
            self.futures = [
                *(f for f in self.futures if not f.done()),
                super().submit(function, *arguments),
            ]
            self.most = max(self.most, len(self.futures))
            return self.futures[-1]

    with Counting(1, multiprocessing.get_context("spawn")) as pool:
        gf.sweep(lambda_problem(), GRID, executor=pool)
    assert (pool.payloads, pool.most) == (1, 2)


def test_an_executor_that_hides_its_size_is_kept_busy():
    class Opaque(Executor):
        def submit(self, function, *arguments):
            return threads.submit(together, function, *arguments)

    def together(function, *arguments):
        """After a first round on 32 threads, 40 tasks must be running at once."""
        with count:
            running.append(threading.get_ident())
            number = len(running)
        if number <= 32:
            first.wait(60)
        elif number <= 72:
            second.wait(60)
        return function(*arguments)

    running, count = [], threading.Lock()
    first, second = threading.Barrier(32), threading.Barrier(40)
    with ThreadPoolExecutor(64) as threads:
        tasks = run_tasks(lambda shared, item: shared * item, 2, range(100), Opaque())
        assert sorted(tasks) == [(i, 2 * i) for i in range(100)]


def test_the_executor_of_a_dask_client_has_its_size(dask_client, undisturbed):
    gf.set_threads(1)
    assert worker_threads(dask_client.get_executor()) == sum(dask_client.nthreads().values())
    found = gf.sweep(
        lambda_problem(), GRID, grad=True, executor=dask_client.get_executor(retries=1)
    )
    assert_same(found, undisturbed)


def test_a_busy_folder_is_refused(undisturbed, tmp_path):
    second = f"gf.sweep(lambda_problem(), GRID, grad=True, out={str(tmp_path)!r})"
    refusals = []

    class Interrupted(ThreadPoolExecutor):
        def submit(self, *arguments):
            if not refusals:
                with pytest.raises(gf.InputError, match="another sweep"):
                    gf.sweep(lambda_problem(), GRID, grad=True, out=tmp_path)
                refusals.append(child(second, stderr=subprocess.PIPE).communicate()[1])
            return super().submit(*arguments)

    with Interrupted(2) as executor:
        found = gf.sweep(lambda_problem(), GRID, grad=True, out=tmp_path, executor=executor)
    assert "InputError: another sweep" in refusals[0]
    assert_same(found, undisturbed)
    assert_same(gf.sweep(lambda_problem(), GRID, grad=True, out=tmp_path), undisturbed)


def child(script, **options):
    prelude = "from test_distributed import *\n"
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), *sys.path])}
    return subprocess.Popen(
        [sys.executable, "-c", prelude + script],
        env=environment,
        text=True,
        stdout=subprocess.PIPE,
        **options,
    )


@posix
def test_a_killed_sweep_resumes(undisturbed, tmp_path):
    with child(f"gf.sweep(lambda_problem(), GRID, grad=True, out={str(tmp_path)!r})") as process:
        while len(list(tmp_path.glob("*.parquet"))) < 3:
            assert process.poll() is None
            time.sleep(0.001)
        process.kill()
    begun = len(list(tmp_path.glob("*.parquet")))
    assert_same(gf.sweep(lambda_problem(), GRID, grad=True, out=tmp_path), undisturbed)
    assert begun < len(list(tmp_path.glob("*.parquet")))


def test_a_full_disk_loses_nothing(undisturbed, tmp_path, monkeypatch):
    import errno

    written, real = [], os.fsync

    def fsync(descriptor):
        if len(written) >= 5:  # the manifest, its folder and three chunks
            raise OSError(errno.ENOSPC, "No space left on device")
        written.append(real(descriptor))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match=r"No space left.*part-"):
            gf.sweep(lambda_problem(), GRID, grad=True, out=tmp_path)
    assert len(list(tmp_path.iterdir())) == 4
    assert_same(gf.sweep(lambda_problem(), GRID, grad=True, out=tmp_path), undisturbed)


@posix
@pytest.mark.parametrize(
    "work",
    [
        "problem.value_and_grad(np.tile(problem.start, (20_000, 1)))",
        "gf.sweep(problem, {'k': np.linspace(1, 2, 20_000)}, grad=True)",
    ],
)
def test_ctrl_c_stops_native_work(work):
    # Left alone, this would take about ten minutes.
    script = f"""
data = gf.Data(y=np.zeros((20_000, 2)), u=np.ones(20_000), dt=0.1)
problem = gf.Problem(duffing_model(substeps=200), data)
start = gf._core.work_counters()[1]
def interrupt():
    while gf._core.work_counters()[1] < start + 10**8:
        time.sleep(0.001)
    os.kill(os.getpid(), signal.SIGINT)
threading.Thread(target=interrupt).start()
try:
    {work}
except KeyboardInterrupt:
    stopped = gf._core.work_counters()[1]
    time.sleep(0.2)
    print(gf._core.work_counters()[1] == stopped)
"""
    with child(script) as process:
        try:
            assert process.communicate(timeout=60)[0].strip() == "True"
        finally:
            process.kill()


@posix
@pytest.mark.parametrize("options", ["substeps='auto'", "substeps=100_000"])
@pytest.mark.parametrize("members", ["()", "(100,)"])
def test_ctrl_c_stops_the_loop_over_steps(options, members):
    # Left alone, this would take minutes: each row needs a thousand steps or more.
    script = f"""
model = duffing_model({options}, params={{"k": 1e6, "c": 0, "k3": 0, "b": 0}})
problem = gf.Problem(model, gf.Data(y=np.zeros((4 * 10**6, 2)), u=np.ones(4 * 10**6), dt=0.1))
try:
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    problem.value_and_grad(np.tile(problem.start, (*{members}, 1)))
except KeyboardInterrupt:
    print("stopped")
"""
    with child(script) as process:
        try:
            assert process.communicate(timeout=60)[0].strip() == "stopped"
        finally:
            process.kill()


@pytest.mark.parametrize("horizon", ["auto", 10])
def test_an_interrupted_fit_leaves_its_best_result(horizon):
    def interrupt(entry):
        if entry.iteration == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        gf.fit(duffing_model(1.3), duffing_data(100, 0.05), callback=interrupt, horizon=horizon)
    result = caught.value.result
    assert not result.success
    assert result.cost < result.history[0].cost
    assert result.params["k"] == result.history[2].v[0]


@posix
def test_a_fork_after_parallel_work_does_not_hang():
    script = """
problem = lambda_problem()
batch = np.tile(problem.start, (64, 1))
expected = problem.value(batch)
if (pid := os.fork()) == 0:
    signal.alarm(30)
    os._exit(0 if (problem.value(batch) == expected).all() else 1)
print(os.waitpid(pid, 0)[1])
"""
    with child(script) as process:
        assert process.communicate(timeout=60)[0].strip() == "0"


def test_one_problem_from_many_threads():
    problem = lambda_problem()
    points = problem.start * np.random.default_rng(0).uniform(0.9, 1.1, (24, 6))

    def work(v):
        return (
            problem.value_and_grad(v),
            problem.value_and_grad(np.tile(v, (40, 1))),
            normal_equations(problem, v),
        )

    with ThreadPoolExecutor(6) as pool:
        np.testing.assert_equal(list(pool.map(work, points)), list(map(work, points)))


def test_a_model_that_has_not_met_data_pickles_as_graphs():
    terms = gf.residuals.Dictionary({"drag": lambda x, u: x[1] ** 2 * u[0]})
    model = gf.Model.from_ode(
        lambda x, u, p: duffing(x, u, p),
        params=dict(duffing_model().params),
        x0=[0.5, 0],
        residual=terms,
    )
    copy, data = pickle.loads(pickle.dumps(model)), duffing_data(50)
    assert gf.fit(copy, data).params == gf.fit(model, data).params
