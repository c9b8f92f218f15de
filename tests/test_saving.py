"""Saved results come back whole, and damaged files are refused."""

import copy
import json
import os
import shutil
import zipfile

import numpy as np
import pytest
from scipy.signal import lfilter

import greyfit as gf
from conftest import ROOT
from greyfit._io.store import archive
from kalman import lag, textbook
from models import DUFFING, build, duffing_data, duffing_model, logistic, logistic_data
from reference import assert_close, namespace

SAMPLES = ROOT / "tests" / "samples"


def records():
    return [duffing_data(60, 0.01), duffing_data(40, 0.01, seed=1, x0=(0.1, 0.3))]


def rich_fit():
    params = DUFFING | {
        "k3": gf.Param(0, fixed=True),
        "c": gf.Param(0.3, min=0, log=True),
        "spare": np.ones((2, 1)),
    }
    residual = gf.residuals.Polynomial(3, states="w", of="q")
    model = duffing_model(
        params=params, x0={"q": 0.5, "w": 0}, substeps="auto", hold="linear", residual=residual
    )
    return gf.fit(model, records(), weights=[1, 2], starts=2)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path, result = tmp_path_factory.mktemp("saved") / "fit.greyfit", rich_fit()
    result.save(path)
    return path, result


def test_a_round_trip(saved, tmp_path):
    path, result = saved
    loaded = gf.load(path)
    for name in (
        "params",
        "stderr",
        "x0",
        "cov",
        "cost",
        "success",
        "message",
        "names",
        "horizon",
        "noise",
        "warnings",
    ):
        np.testing.assert_equal(getattr(loaded, name), getattr(result, name))
    for name in ("history", "minima"):
        np.testing.assert_equal(
            *([vars(entry) for entry in getattr(r, name)] for r in (loaded, result))
        )
    assert str(loaded) == str(result)
    for warmup in (0, 5):
        again, original = (r.simulate(records()[1], warmup) for r in (loaded, result))
        np.testing.assert_equal((again.y, again.band()), (original.y, original.band()))
    assert gf.fit(loaded.model, records(), weights=[1, 2]).cost == pytest.approx(
        result.cost, rel=1e-4
    )
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == path.read_bytes()
    with pytest.raises(gf.InputError, match="needs the data"):
        loaded.profile("k")


def test_format_1_still_opens():
    expected = json.loads((SAMPLES / "format-1.expected.json").read_text())
    result = gf.load(SAMPLES / "format-1.greyfit")
    assert (result.params["k"], result.stderr["c"], result.residual.terms) == tuple(
        expected["estimates"]
    )
    y = result.simulate(gf.Data(u=np.ones(20), dt=0.1)).y
    np.testing.assert_allclose(y[-1], expected["last_output"], rtol=1e-13)
    found = gf.load(SAMPLES / "format-1.sweep")
    assert (found.cost.tolist(), found.grad.shape, found.best) == (
        expected["costs"],
        (2, 2, 2),
        {"r": 3.2, "x0[0]": 0.3},
    )


def test_format_1_keeps_its_steps_where_they_suffice_and_through_a_new_save(tmp_path):
    gf.load(SAMPLES / "format-1.greyfit").save(tmp_path / "again")
    result = gf.load(tmp_path / "again")
    expected = json.loads((SAMPLES / "format-1.expected.json").read_text())["last_output"]
    fine = result.simulate(gf.Data(u=np.ones(20), dt=0.1)).y
    np.testing.assert_allclose(fine[-1], expected, rtol=1e-13)
    # Its two substeps would be far too few here.
    coarse = result.simulate(gf.Data(u=np.ones(2), dt=1.9)).y
    np.testing.assert_allclose(coarse[-1], expected, rtol=1e-5)


def test_arrays_and_tables_of_format_2_still_open():
    knots, bins = np.linspace(0, 2, 41), np.arange(60) % 7
    mix = np.cos(np.arange(3600.0)).reshape(60, 60) / 60
    x, expected = np.linspace(0, 1, 60), []
    for _ in range(20):
        expected.append(x[:1])
        curve = np.interp(x, knots, np.sqrt(knots))
        x = 0.8 * np.roll(x, 1) + mix @ curve + 0.01 * np.bincount(bins, x)[bins]
    result = gf.load(SAMPLES / "format-2-arrays.greyfit")
    np.testing.assert_allclose(result.simulate(gf.Data(t=np.arange(20.0))).y, expected, rtol=1e-8)


def test_an_experiment_of_format_2_still_opens():
    """It was fitted to `experiment_records`, with a covariance in blocks."""
    result, records = gf.load(SAMPLES / "format-2-experiment.greyfit"), experiment_records()
    assert result.params["floor"] == pytest.approx([0.1, 0.3], abs=0.01)
    assert 0 < result.stderr["floor"].max() < 0.02
    assert result.params["lag"] == pytest.approx(0.4, abs=0.01)
    for record, run in zip(records, result.simulate(records), strict=True):
        np.testing.assert_allclose(run.y, record.y, atol=0.02)
        assert 0.01 < np.ptp(run.band(), axis=0).max() < 0.1
    new = result.simulate(gf.Data(u=np.zeros(3), dt=1, params={"floor": 0, "feed": 2}))
    np.testing.assert_allclose(new.y, [[2 / result.params["k"], 0]] * 3, atol=1e-6)


def experiment_records():
    """x' = feed - 0.5 x from rest, with a dose that arrives at 0.4, and a state that stays."""
    t, zigzag = np.arange(12.0), 0.01 * (-1) ** np.arange(12)[:, None]
    dose = 4 * np.exp(-0.5 * (t - 0.4)) * (t > 0)
    return [
        gf.Data(
            y=np.column_stack([2 * feed + dose + floor, 0 * t + second]) + zigzag,
            u=4.0 * (t == 0),
            t=t,
            t0=-1,
            params={"feed": feed},
            x0=x0,
        )
        for feed, floor, second, x0 in [
            (1, 0.1, 0, None),
            (3, 0.3, 1.5, {"b": lambda p: p.feed * p.k}),
        ]
    ]


def test_a_fit_with_process_noise_of_format_2_still_opens():
    """It was fitted to `disturbed_record`, from a known start."""
    result, record = gf.load(SAMPLES / "format-2-disturbed.greyfit"), disturbed_record()
    functions = lambda x, u, p, t: lag(x, u, p), lambda x, u, p, t: x
    p, q = namespace(result.params), [result.process_noise["level"]]
    expected = textbook(*functions, p, [0.0], record, q, result.noise, is_map=True)
    assert min(*q, *result.noise) > 0.1
    assert result.aic == pytest.approx(expected.cost + 2 * 4, rel=1e-12)
    assert_close(result.filter(record).x, expected.x)
    assert result.to_frame().stderr["process_noise.level"] == pytest.approx(0.03, abs=0.001)


def disturbed_record():
    """Sines of squares stand in for random numbers, which may change with NumPy's version."""
    k = np.arange(200)
    u = np.sign(np.sin(k / 7))
    x = lfilter([0, 1], [1, -0.9], 0.5 * u + 0.4 * np.sin(k**2))
    return gf.Data(y=x + 0.3 * np.sin(3 * k**2 + 1), u=u)


def test_format_2_still_opens():
    result = gf.load(SAMPLES / "format-2.greyfit")
    assert "error control at rtol=1e-08, linear hold" in str(result)
    assert result.params["k"] == pytest.approx(0.7, rel=1e-7)
    t = np.array([0, 0.1, 9])
    np.testing.assert_allclose(result.simulate(gf.Data(t=t)).y[:, 0], np.exp(-0.7 * t), rtol=1e-6)


@pytest.mark.parametrize("options", [{"rtol": 1e-3, "atol": [0.1, 0.01]}, {"method": "rosenbrock"}])
def test_the_method_and_the_tolerances_are_saved(tmp_path, options):
    result = gf.fit(duffing_model(substeps="auto", **options), records()[0])
    result.save(tmp_path / "fit")
    data = gf.Data(u=np.ones(5), dt=2)
    np.testing.assert_array_equal(
        gf.load(tmp_path / "fit").simulate(data).x, result.simulate(data).x
    )


def test_a_sweep_with_fixed_steps_has_the_fingerprint_of_format_1(tmp_path):
    problem = gf.Problem(build("decay", substeps=3), gf.Data(y=[1, 0.5, 0.25], dt=0.5))
    gf.sweep(problem, {"k": [1.0, 2.0]}, out=tmp_path)
    fingerprint = json.loads((tmp_path / "_sweep.json").read_text())["fingerprint"]
    assert fingerprint == "fbbcbd1ee89de8a8e7e8a02c27b47c2dd221bca1ff0092107cc2c20d259008c6"


def test_a_sweep_begun_in_format_1_resumes(tmp_path):
    shutil.copy(SAMPLES / "format-1.sweep" / "_sweep.json", tmp_path)
    problem = gf.Problem(build("logistic", params={"r": 3.0}), logistic_data(3.2, 0.3, 20))
    found = gf.sweep(problem, {"r": [3.1, 3.2], "x0[0]": [0.3, 0.4]}, grad=True, out=tmp_path)
    assert found.cost.tolist() == gf.load(SAMPLES / "format-1.sweep").cost.tolist()


@pytest.mark.parametrize("sample", ["format-1-log.sweep", "format-2.sweep"])
def test_a_log_design_resumes_where_exp_rounds_otherwise(tmp_path, monkeypatch, sample):
    def sweep(high):
        ranges = {"r": (2.5, 3.4), "x0[0]": (0.01, high)}
        return gf.sweep(problem, gf.designs.LatinHypercube(ranges, 20, log="x0[0]"), out=folder)

    folder = shutil.copytree(SAMPLES / sample, tmp_path / "run")
    problem = gf.Problem(build("logistic", params={"r": 3.0}), logistic_data(3.2, 0.3, 20))
    for name, exact in (("exp", np.exp), ("log", np.log)):
        monkeypatch.setattr(np, name, lambda x, exact=exact: np.nextafter(exact(x), 0))
    assert sweep(0.9).cost.tolist() == gf.load(SAMPLES / sample).cost.tolist()
    with pytest.raises(gf.InputError, match="different sweep"):
        sweep(0.9 + 1e-9)


@pytest.mark.skipif(os.name != "posix", reason="needs modes, links and pipes")
def test_saving_over_a_file_keeps_its_permissions_and_its_links(tmp_path, monkeypatch):
    result, synced, fsync = gf.load(SAMPLES / "format-2.greyfit"), [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.fstat(file)) or fsync(file))
    (store := tmp_path / "store").mkdir()
    (link := tmp_path / "latest").symlink_to("store/fit")
    for mode in (0o600, 0o664, 0o444):
        result.save(link)
        (store / "fit").chmod(mode)
        result.save(link)
        assert (link.is_symlink(), link.stat().st_mode & 0o777) == (True, mode)
    assert gf.load(store / "fit").cost == result.cost
    assert os.path.samestat(synced[-1], store.stat())
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    result.save(pipe)
    assert os.read(reader, 2) == b"PK"
    os.close(reader)


@pytest.mark.parametrize("make", [gf.Model, gf.Model.from_callbacks])
def test_failed_fits_and_callback_models_save_too(tmp_path, make):
    result = gf.fit(
        make(lambda x, u, p: np.log(x - 5), params={}, x0=[0.3]),
        logistic_data(3, 0.3, 9),
        horizon="full",
    )
    result.save(tmp_path / "failed")
    assert (gf.load(tmp_path / "failed").cost, str(gf.load(tmp_path / "failed"))) == (
        np.inf,
        str(result),
    )


def test_a_loaded_callback_model_says_why_it_cannot_run(tmp_path):
    data = logistic_data(2.8, 0.3, 9)
    gf.fit(gf.Model.from_callbacks(logistic, params={"r": 2.7}, x0=[0.3]), data).save(
        tmp_path / "fit"
    )
    assert gf.load(tmp_path / "fit").params["r"] == pytest.approx(2.8)
    with pytest.raises(gf.InputError, match="from_callbacks"):
        gf.load(tmp_path / "fit").simulate(data)


def test_a_failed_save_keeps_the_old_file(saved, tmp_path, monkeypatch):
    (tmp_path / "fit").write_bytes(b"old")

    def fail(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        saved[1].save(tmp_path / "fit")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_any_truncation_or_changed_byte_is_refused(saved, tmp_path):
    content, rng = saved[0].read_bytes(), np.random.default_rng(0)
    for at in [
        *range(60),
        *rng.integers(len(content), size=200),
        *range(len(content) - 220, len(content)),
    ]:
        for damaged in (
            content[:at],
            content[:at] + bytes([content[at] ^ 1 << at % 8]) + content[at + 1 :],
        ):
            (tmp_path / "damaged").write_bytes(damaged)
            with pytest.raises(gf.InputError, match=r"truncated|not a saved"):
                gf.load(tmp_path / "damaged")


def rewritten(source, target, change):
    """The file with a changed document, under a checksum that matches."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        document = json.loads(old.read(archive.DOCUMENT))
        change(document)
        new.writestr(archive.DOCUMENT, json.dumps(document))
        new.writestr(archive.NUMBERS, old.read(archive.NUMBERS))
        new.comment = bytes(64)
    content = target.read_bytes()[:-64]
    target.write_bytes(content + archive.checksum(content))
    return target


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(version=3), "format 3, which is newer"),
        (lambda d: d["model"]["scheme"].update(rtol=0.0), "rtol"),
        (lambda d: d["model"]["scheme"].update(atol=[1.0]), "atol"),
        (lambda d: d["model"]["step"]["nodes"].append(["system", 0]), "unknown operation"),
        (lambda d: d["model"]["step"]["nodes"].append(["neg", 10**6]), "number below"),
        (lambda d: d["model"]["step"]["nodes"].append(["input", 999]), "number below"),
        (lambda d: d["model"]["step"]["outputs"].pop(), "outputs"),
        (lambda d: d["fit"]["history"].update(shape=[10**12, 10**12]), "outside the file"),
    ],
)
def test_a_newer_or_invalid_file_is_refused_before_anything_compiles(
    saved, tmp_path, change, message
):
    compiled = gf._core.work_counters()[0]
    with pytest.raises(gf.InputError, match=message):
        gf.load(rewritten(saved[0], tmp_path / "changed", change))
    assert gf._core.work_counters()[0] == compiled


ODD = [
    None,
    True,
    -1,
    0,
    1,
    3,
    2**70,
    1.5,
    "",
    "nan",
    "add",
    [],
    [[]],
    [0],
    {},
    {"at": 0, "shape": [2]},
]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("sample", "n_outputs"), [(None, 2), ("experiment", 2), ("disturbed", 1)])
def test_no_document_crashes_the_loader(saved, tmp_path, sample, n_outputs):
    rng, outcomes = np.random.default_rng(0), set()
    source = SAMPLES / f"format-2-{sample}.greyfit" if sample else saved[0]

    def spoil(document):
        node = document
        while True:
            key = (
                list(node)[rng.integers(len(node))]
                if isinstance(node, dict)
                else rng.integers(len(node))
            )
            if not (isinstance(node[key], dict | list) and node[key]) or rng.random() < 0.15:
                node[key] = copy.deepcopy(ODD[rng.integers(len(ODD))])
                return
            node = node[key]

    for _ in range(600):
        try:
            result = gf.load(rewritten(source, tmp_path / "odd", spoil))
            run = result.simulate if result.process_noise is None else result.predict
            outcomes.add(bool(str(result)) and run(gf.Data(u=np.ones(5), dt=0.1)).y.shape)
        except gf.InputError:
            outcomes.add("refused")
    assert outcomes == {"refused", (5, n_outputs)}
