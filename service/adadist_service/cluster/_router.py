"""Decides which worker answers for each shard, and fans tasks out: to all their shards, or to an error."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence

from adadist import ShardUnavailableError, StorageError
from adadist.shards import ShardRef
from adadist_service.cluster._host import LOADING, READY
from adadist_service.cluster._link import Link, WorkerLostError, logger
from adadist_service.cluster._members import Members
from adadist_service.cluster._payload import Payload
from adadist_service.cluster._placement import preferences

# Counted from the start of an outage, not of a query, so that queued queries do not each wait in turn.
GRACE_SECONDS = 5.0
_ATTEMPTS = 3  # a query that kills its worker must not kill them all


class Routes:
    """Where the shards of one open index are. Any thread may read `problem`."""

    def __init__(self, refs: list[ShardRef]) -> None:
        self.refs = refs
        self.serving: dict[ShardRef, Link] = {}
        self.failure: str | None = None  # why no worker can load some shard
        # This reaches HTTP clients, so it names no address and no path.
        self.problem: str | None = "the index is not loaded"
        self.give_up_at = 0.0
        self._workers: set[str] | None = None
        self._preferences: list[list[str]] = []

    def preferences(self, workers: set[str]) -> list[list[str]]:
        if workers != self._workers:
            self._workers = workers
            self._preferences = preferences(self.refs, workers)
        return self._preferences


class Router:
    """Lives on the front end's event loop."""

    def __init__(self, members: Members) -> None:
        self._members = members
        self._open: list[Routes] = []
        members.on_change = self._arrange

    async def add(self, routes: Routes) -> None:
        """Returns once every shard is verified and warm on some worker."""
        await self._members.wait_for_workers()
        self._open.append(routes)
        try:
            self._arrange()
            while routes.problem:
                if routes.failure:
                    raise StorageError(routes.failure)
                if self._members.usable():
                    await self._members.next_change()
                else:
                    await self._members.wait_for_workers()
        except BaseException:
            self.remove(routes)
            raise

    def remove(self, routes: Routes) -> None:
        if routes in self._open:
            self._open.remove(routes)
            routes.serving = {}
            routes.problem = "the index was released"
            routes.give_up_at = 0.0
            self._members.changed()

    async def run(self, routes: Routes, tasks: Sequence[tuple[ShardRef, Payload]]) -> list[Payload]:
        outcomes: dict[int, Payload] = {}

        async def ask(link: Link, numbers: list[int]) -> None:
            try:
                outcomes.update(zip(numbers, await link.run([tasks[n] for n in numbers]), strict=True))
            except WorkerLostError:
                return  # the next attempt calls these tasks anew, so they draw fresh randomness

        for _ in range(_ATTEMPTS):
            left = {number: ref for number, (ref, _) in enumerate(tasks) if number not in outcomes}
            while not all(ref in routes.serving for ref in left.values()):
                if asyncio.get_running_loop().time() >= routes.give_up_at:
                    raise ShardUnavailableError(routes.problem)
                await self._members.next_change(routes.give_up_at)
            groups = defaultdict(list)
            for number, ref in left.items():
                groups[routes.serving[ref]].append(number)
            await asyncio.gather(*(ask(link, numbers) for link, numbers in groups.items()))
            if len(outcomes) == len(tasks):
                return [outcomes[number] for number in range(len(tasks))]
        raise ShardUnavailableError(f"{_ATTEMPTS} workers in turn were lost during this query")

    def _arrange(self) -> None:
        wanted: dict[Link, list[ShardRef]] = {link: [] for link in self._members.links.values()}
        for routes in self._open:
            self._place(routes, wanted)
            self._report(routes)
        for link, refs in wanted.items():
            link.want(list(dict.fromkeys(refs)))

    def _place(self, routes: Routes, wanted: dict[Link, list[ShardRef]]) -> None:
        serving = {}
        failure = None
        orders = routes.preferences(set(self._members.usable()))
        for ref, order in zip(routes.refs, orders, strict=True):
            links = [self._members.links[address] for address in order]
            for link in links:
                wanted[link].append(ref)  # one that failed keeps trying, while the next steps in
                if link.states.get(ref, LOADING) in (LOADING, READY):
                    break
            else:
                if links:
                    failure = f"no worker can load a shard; at {links[0].address}: {links[0].states[ref]}"
            # A shard that is moving stays where it is until its new home is ready.
            if holder := next((link for link in links if link.states.get(ref) == READY), None):
                serving[ref] = holder
                wanted[holder].append(ref)
        if failure and not routes.failure and routes.give_up_at:
            logger.error("%s", failure)
        routes.serving = serving
        routes.failure = failure

    def _report(self, routes: Routes) -> None:
        missing = len(routes.refs) - len(routes.serving)
        if not missing:
            if routes.problem and routes.give_up_at:
                logger.info("every shard can be reached again")
            routes.problem = None
            return
        if routes.problem is None:
            routes.give_up_at = asyncio.get_running_loop().time() + GRACE_SECONDS
        if routes.failure:
            cause = "no worker can load them, as the server's log explains"
        elif self._members.usable():
            cause = "they are being loaded on other workers"
        else:
            cause = "the scheduler does not answer" if self._members.last_error else "no worker can be used"
        routes.problem = f"{missing} of {len(routes.refs)} shards cannot be reached: {cause}"
