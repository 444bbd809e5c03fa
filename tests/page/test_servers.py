"""Other servers and indexes: keys, proxies, limits, writes, engines and a cold start."""

import numpy as np
import pytest
from playwright.sync_api import expect

from adadist import Index
from adadist_service import Client
from tests.deploy.nginx import NGINX, nginx
from tests.page.actions import fact, listed_ids, run, run_curl_line, settle, shown_counts, visit
from tests.page.data import COUNT, VECTORS, true_distances
from tests.servers import serve

KEY = "s3cret-key"


def give_key(page, key):
    expect(page.get_by_label("API key")).to_be_focused()
    page.keyboard.type(f"{key}\n")
    settle(page)


def test_the_key_is_asked_for_and_kept_only_in_memory(page, folder):
    with serve(folder, env={"ADADIST_API_KEY": KEY}) as server:
        visit(page, server.url)
        expect(page.locator("#errors")).to_be_empty()
        give_key(page, "wrong")
        expect(page.locator("#errors")).to_have_text("The server did not accept that key.")
        give_key(page, KEY)
        assert listed_ids(page)[0] == "first"
        kept = page.evaluate("JSON.stringify([localStorage, sessionStorage, history.state, document.cookie])")
        assert KEY not in kept + page.url + page.content() + page.input_value("#key")
        assert len(run_curl_line(page, "neighbours", ADADIST_API_KEY=KEY)["neighbors"]) == 10
        page.reload()
        expect(page.get_by_label("API key")).to_be_visible()


@pytest.mark.skipif(not NGINX, reason="needs nginx")
@pytest.mark.parametrize("slash", ["/", ""], ids=["prefix stripped", "prefix kept"])
def test_it_works_under_a_prefix_behind_nginx(page, folder, tmp_path, slash):
    with (
        serve(folder, "--root-path", "/vectors") as server,
        nginx(f"location /vectors/ {{ proxy_pass {server.url}{slash}; }}", tmp_path) as url,
    ):
        visit(page, f"{url}/vectors")
        assert listed_ids(page)[0] == "first"
        assert f"{url}/vectors/v1/search" in page.text_content("#neighbours-cost pre")
        assert len(run_curl_line(page, "neighbours")["neighbors"]) == 10
        server.process.terminate()
        server.process.wait()
        run(page)
        expect(page.locator("#errors")).to_contain_text("HTTP status 502")


def test_a_rate_limit_and_then_a_stopped_server_are_explained(page, folder):
    with serve(folder, "--rate-limit", 0.001, "--rate-burst", 4) as server:
        visit(page, server.url)
        expect(page.locator("#errors")).to_be_empty()
        run(page)
        expect(page.locator("#errors")).to_contain_text("limits how often")
        expect(page.locator("#neighbours")).to_be_hidden()
    run(page)
    expect(page.locator("#errors")).to_contain_text("cannot be reached")


def test_a_busy_server_is_asked_again_but_not_for_ever(page, server):
    def refuse(route):
        route.fulfill(status=503, headers={"retry-after": "1"}, json={"code": "queue_full", "detail": "full"})

    page.route("**/v1/search", refuse, times=1)
    visit(page, server.url)
    assert (listed_ids(page)[0], page.text_content("#errors")) == ("first", "")
    page.route("**/v1/search", refuse)
    run(page)
    expect(page.locator("#errors")).to_have_text(
        "The server cannot answer just now (full). Try again in 1 s."
    )
    expect(page.locator("#distances")).to_be_visible()


def test_it_keeps_within_the_servers_limits(page, folder):
    with serve(folder, "--max-answer-values", COUNT, "--min-epsilon", 0.2) as server:
        visit(page, server.url)
        expect(page.locator("#neighbours-summary")).to_contain_text("Within 20%")
        page.fill("#radius", "8")
        least, _, most = shown_counts(page)
        assert least < (true_distances(VECTORS[0]) <= 8).sum() < most


def test_it_follows_an_index_from_empty_through_writes(page, tmp_path):
    Index.build(VECTORS[:1], path=tmp_path / "index").close()
    with (
        serve(tmp_path / "index", env={"ADADIST_WRITE_KEY": KEY}) as server,
        Client(server.url, KEY) as client,
    ):
        client.delete(["0"])
        visit(page, server.url)
        expect(page.locator("#warnings")).to_contain_text("holds no points")
        run(page, vector=VECTORS[0].tolist())
        expect(page.locator("#neighbours-summary")).to_have_text("The index holds no points.")
        expect(page.locator("#distances")).to_be_hidden()

        client.upsert(ids=["a"], vectors=VECTORS[:1])
        run(page)
        assert (listed_ids(page), fact(page, "Points").text_content()) == (["a"], "1")
        assert shown_counts(page) == (1, 1, 1)

        held = []
        page.route("**/v1/distances", lambda route: held.append(route), times=1)
        with page.expect_response("**/v1/search"), page.expect_request("**/v1/distances"):
            page.get_by_role("button", name="Run query").click()
        client.upsert(ids=["b"], vectors=VECTORS[1:2])
        expect(page.locator("#neighbours")).to_be_visible()
        held[0].continue_()
        expect(page.locator("#warnings")).to_contain_text("changed between the two answers")
        expect(fact(page, "Points")).to_have_text("2")

        client.delete(["b"])
        page.get_by_role("button", name="Count exactly").click()
        expect(page.locator("#warnings")).to_contain_text("changed since the histogram")


@pytest.mark.parametrize(
    ("vectors", "options"),
    [
        (VECTORS, {"metric": "cosine"}),
        (VECTORS, {"method": "ensemble", "epsilon": 0.5, "sketches": 3}),
        (np.ones((50, 3)), {}),
        (np.array([[3e38, 0], [-3e38, 0], [0, 3e38]]), {}),
    ],
    ids=["cosine", "ensemble", "all equal", "beyond float32"],
)
def test_other_indexes_are_drawn(page, tmp_path, vectors, options):
    index = Index.build(vectors, path=tmp_path / "index", **options)
    index.warm()
    index.close()
    with serve(tmp_path / "index") as server:
        visit(page, server.url)
        assert (listed_ids(page)[0], page.text_content("#errors")) == ("0", "")
        assert fact(page, "Method").text_content() == options.get("method", "sampled")
        expect(page.locator("#chart")).to_contain_text(options.get("metric", "l2"))
        assert "NaN" not in page.inner_html("#distances")
        page.fill("#radius", "1e40")
        assert shown_counts(page) == (len(vectors),) * 3


def test_an_exact_scan_at_a_cold_start_is_explained(page, folder, tmp_path):
    with serve(folder, env={"NUMBA_CACHE_DIR": tmp_path}) as server:
        visit(page, server.url)
        expect(page.locator("#distances-cost")).to_contain_text("Read 100%")
        expect(page.locator("#distances-cost")).to_contain_text("still compiling")
