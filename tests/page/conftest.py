"""A browser, and a server for it. `make test-page` runs this folder."""

import pytest
from playwright.sync_api import expect

from adadist import Index
from tests.page.chromium import chromium
from tests.page.data import IDS, METADATA, VECTORS
from tests.servers import serve

expect.set_options(timeout=60_000)


@pytest.fixture(scope="session")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def page(browser):
    """Fails its test on a script's error, a dialog, a breach of the policy, or a request to another origin."""
    faults, origins = [], set()

    def on_console(message):
        if message.type == "error" and "Failed to load resource" not in message.text:
            faults.append(message.text)

    with browser.new_context(viewport={"width": 1280, "height": 900}) as context:
        tab = context.new_page()
        tab.on("console", on_console)
        tab.on("pageerror", lambda error: faults.append(error))
        tab.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        tab.on("request", lambda request: origins.add(request.url.split("/")[2]))
        yield tab
    assert faults == []
    assert len(origins) == 1


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "index"
    index = Index.build(VECTORS, ids=IDS, metadata=METADATA, path=path)
    index.warm()
    index.close()
    return path


@pytest.fixture(scope="session")
def server(folder):
    with serve(folder) as running:
        yield running
        assert not running.events("fault")
