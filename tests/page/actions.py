"""What a user does on the page, and reads from it."""

import json
import re
import subprocess

from playwright.sync_api import expect

from tests.servers import environment


def settle(page):
    expect(page.locator("#neighbours")).to_have_attribute("aria-busy", "false")


def visit(page, url):
    page.goto(url)
    settle(page)


def run(page, **fields):
    if "vector" in fields:
        page.check("#by-vector")
    for name, value in fields.items():
        page.fill(f"#{name}", str(value))
    page.get_by_role("button", name="Run query").click()
    settle(page)


def listed_ids(page):
    return page.locator("#rows td:nth-child(2)").all_text_contents()


def fact(page, name):
    return page.locator("#facts div", has=page.get_by_text(name, exact=True)).locator("dd")


def shown_counts(page):
    """The least, the estimate and the most."""
    text = page.text_content("#count").replace(",", "")
    estimate = int(re.search(r"(\d+) points? within", text)[1])
    bounds = re.search(r"at least (\d+) at most (\d+)", text)
    return (int(bounds[1]), estimate, int(bounds[2])) if bounds else (estimate,) * 3


def run_curl_line(page, panel, **variables):
    line = page.text_content(f"#{panel}-cost pre")
    env = environment({"no_proxy": "*", **variables})
    return json.loads(
        subprocess.run("sh", input=line.encode(), env=env, capture_output=True, timeout=60).stdout
    )
