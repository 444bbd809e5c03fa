"""Steady traffic whose every answer is compared with float64 truth."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count

import httpx
import numpy as np

from tests.servers import wait_until
from tests.service.route_checks import EPSILON, assert_distances, to_base64


class Load:
    """Each query fails with probability 1e-12 at most, and a run makes under 100,000: false alarms < 1e-7."""

    def __init__(self, url, datasets):
        self.answers = []  # (sent, status)
        self.stop = threading.Event()
        self.clients = []
        self._url, self._queries = url, datasets[0].queries
        # Indexes that are swapped under load differ in their counts.
        self._truths = {len(data.ids): [data.truth(query) for query in self._queries] for data in datasets}

    def run(self, first):
        with httpx.Client(base_url=self._url, timeout=60, verify=False, trust_env=False) as client:
            for turn in count(first):
                if self.stop.wait(0.01):
                    return
                self._ask(client, turn % len(self._queries), turn % 2)

    def _ask(self, client, number, search):
        route, options = ("search", {"k": 10**4}) if search else ("distances", {"bounds": True})
        sent = time.monotonic()
        body = {"vector": to_base64(self._queries[number]), "delta": 1e-12, **options}
        response = client.post(f"/v1/{route}", json=body)
        answer = response.json()
        if response.status_code != 200:
            assert (response.status_code, answer["code"]) == (503, "shard_unavailable"), answer
        elif search:
            rows = [neighbour["row"] for neighbour in answer["neighbors"]]
            assert rows == np.argsort(self._truths[len(rows)][number], kind="stable").tolist()
        else:
            assert_distances(answer, self._truths[len(answer["distances"])][number], EPSILON)
        self.answers.append((sent, response.status_code))

    def await_answers(self, number, since):
        """Wait for whole answers to queries sent after `since`."""

        def enough():
            for client in self.clients:
                if client.done():
                    client.result()
            return sum(sent > since and status == 200 for sent, status in self.answers) >= number

        wait_until(enough, "whole answers", 120)

    def statuses(self):
        return {status for _, status in self.answers}


@contextmanager
def under_load(url, *datasets, clients=4):
    load = Load(url, datasets)
    with ThreadPoolExecutor(clients) as pool:
        load.clients = [pool.submit(load.run, first) for first in range(clients)]
        try:
            load.await_answers(10, 0)
            yield load
        finally:
            load.stop.set()
    for client in load.clients:
        client.result()
