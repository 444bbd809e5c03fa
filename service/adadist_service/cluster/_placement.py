"""Spreads shards evenly over workers. Front ends that see the same workers agree without talking."""

import hashlib
from collections import Counter
from collections.abc import Collection, Sequence

from adadist.shards import ShardRef


def _affinity(ref: ShardRef, worker: str) -> bytes:
    return hashlib.blake2b(repr((ref.path, worker)).encode(), digest_size=8).digest()


def preferences(refs: Sequence[ShardRef], workers: Collection[str]) -> list[list[str]]:
    """For each shard all the workers, its home first. Workers' numbers of homes differ by at most one.

    Rendezvous hashing with bounded loads: most shards keep their home when a worker comes or goes.
    """
    if not workers:
        return [[] for _ in refs]
    share, spare = divmod(len(refs), len(workers))
    load: Counter[str] = Counter()
    orders = []
    for ref in refs:
        order = sorted(workers, key=lambda worker: _affinity(ref, worker))
        home = next(worker for worker in order if load[worker] < share + (spare > 0))
        load[home] += 1
        spare -= load[home] > share
        orders.append([home, *(worker for worker in order if worker != home)])
    return orders
