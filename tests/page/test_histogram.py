"""The histogram, its band and its radius."""

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.page.actions import run, shown_counts, visit
from tests.page.data import COUNT, VECTORS, true_distances

HISTOGRAM = """async (arrays) => (await import("./page/bins.js")).histogram(arrays, 30)"""


@pytest.fixture(autouse=True)
def _opened(page, server):
    visit(page, server.url)


def true_count(page, row=0):
    return int((true_distances(VECTORS[row]) <= float(page.input_value("#radius"))).sum())


def test_the_bins_and_the_band_match_numpy(page):
    rng = np.random.default_rng(0)
    values = np.concatenate([[0, 1e6], rng.uniform(5, 9, 998)])
    lower, upper = values * rng.uniform(0.98, 1, 1000), values * rng.uniform(1, 1.02, 1000)
    found = page.evaluate(
        HISTOGRAM, {"values": values.tolist(), "lower": lower.tolist(), "upper": upper.tolist()}
    )
    assert (found["left"], found["right"]) == (1, 1)
    edges = np.linspace(found["from"], found["to"], 31)[:, None]
    starts, ends = edges[:-1], edges[1:]
    assert found["bins"] == {
        "estimate": ((values > starts) & (values <= ends)).sum(axis=1).tolist(),
        "least": ((lower > starts) & (upper <= ends)).sum(axis=1).tolist(),
        "most": ((upper > starts) & (lower <= ends)).sum(axis=1).tolist(),
    }
    columns = {"estimate": values, "least": upper, "most": lower}
    assert found["within"] == {
        name: (column <= edges).sum(axis=1).tolist() for name, column in columns.items()
    }


def test_dragging_moves_the_radius_and_its_range_holds_the_true_count(page):
    handle, plot = (page.locator(name).bounding_box() for name in ("#handle", "#plot"))
    page.mouse.move(handle["x"] + 9, handle["y"] + 9)
    page.mouse.down()
    estimates = []
    for share in (0.2, 0.65, 0.75, 1.02):
        page.mouse.move(plot["x"] + share * plot["width"], handle["y"] + 50)
        least, estimate, most = shown_counts(page)
        assert least <= true_count(page) <= most
        estimates.append(estimate)
    page.mouse.up()
    assert estimates == sorted(set(estimates))
    assert estimates[-1] == COUNT
    page.mouse.move(handle["x"], handle["y"] + 50)
    assert shown_counts(page)[1] == COUNT


def test_keys_move_the_radius(page):
    before = float(page.input_value("#radius"))
    page.locator("#handle").press("ArrowRight")
    assert (
        float(page.get_attribute("#handle", "aria-valuenow")) == float(page.input_value("#radius")) > before
    )
    page.keyboard.press("Home")
    assert shown_counts(page) == (1, 1, 1)


def test_a_typed_radius_is_counted_exactly_and_outlasts_the_query(page):
    page.fill("#radius", "8.25")
    page.get_by_role("button", name="Count exactly").click()
    expect(page.locator("#exact-count")).to_contain_text(f"exactly {true_count(page)} points within 8.25")
    run(page, id="p50", epsilon=0)
    assert page.input_value("#radius") == "8.25"
    assert shown_counts(page) == (true_count(page, 50),) * 3
    expect(page.locator("#exact-count")).to_be_empty()


def test_the_scale_can_be_linear(page):
    logarithmic = page.get_attribute("#chart .bars", "d")
    page.get_by_label("Log scale").uncheck()
    assert page.get_attribute("#chart .bars", "d") != logarithmic


def test_a_browser_without_a_fast_base64_decoder_counts_the_same(page, server):
    counts = shown_counts(page)
    page.add_init_script("delete Uint8Array.fromBase64")
    visit(page, server.url)
    assert shown_counts(page) == counts
