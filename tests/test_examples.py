"""The examples reach the published or reference figures."""

import runpy

import numpy as np
import pytest

from conftest import ROOT
from reference import assert_close


def run(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


def test_satellite():
    example = run("satellite")
    assert_close(example["result"].params["inertia"], example["INERTIA"], 2e-3)


def test_silverbox(measured_data):
    assert run("silverbox")["scores"]["multisine"] <= 0.41e-3


def test_cascaded_tanks(measured_data):
    assert run("cascaded_tanks")["score"] <= 0.35


@pytest.mark.parametrize(
    ("name", "scores"),
    [("tanks", [0.210]), ("silverbox", [0.224e-3, 0.303e-3, 0.217e-3]), ("emps", [9.53e-3])],
)
def test_the_documented_scores(measured_data, name, scores):
    assert run(f"records_{name}")["scores"] == pytest.approx(scores, rel=0.01)


def test_the_silverbox_model_is_causal(measured_data):
    example = run("records_silverbox")
    model, record, cut = example["result"].model, example["record"], 41000
    before = model.simulate(record(cut - 100, cut + 20)).y
    example["signals"]["V1"][cut:] += 1.0
    after = model.simulate(record(cut - 100, cut + 20)).y
    assert np.array_equal(before[:100], after[:100]) and (before[100:] != after[100:]).all()


def test_heater(measured_data):
    example = run("heater")
    assert 5 < example["result"].params["dead"] < 20
    assert example["result"].cost < 0.8 * example["without"].cost


@pytest.mark.parametrize("name", ["doses", "daily_counts"])
def test_made_up_experiments(name):
    example = run(name)
    result, own = example["result"], {"clearance": example["clearances"]} if name == "doses" else {}
    assert result.success
    for key, value in (example["TRUTH"] | own).items():
        assert np.all(abs(result.params[key] - value) < 3 * result.stderr[key])


def test_pinene(measured_data):
    result = run("pinene")["result"]
    assert result.cost == pytest.approx(19.872, abs=5e-4)
    assert result.params["k"] == pytest.approx(
        [5.926e-5, 2.963e-5, 2.047e-5, 27.45e-5, 3.998e-5], rel=1e-3
    )


def test_drifting_offset(measured_data):
    example = run("drifting_offset")
    published = {"mass": 95.1089, "viscous": 203.5034, "dry": 20.3935}
    assert {k: example["result"].params[k] for k in published} == pytest.approx(published, rel=0.02)
    assert (np.diff(example["means"]) < 0).all() and 0.3 < np.ptp(example["means"]) < 0.5


def test_heater_forecast(measured_data):
    example = run("heater_forecast")
    ours, *rivals = (np.linalg.norm(each) for each in example["scores"].values())
    assert example["result"].success and ours < 0.5 * min(rivals)
