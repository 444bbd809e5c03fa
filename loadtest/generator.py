"""The process that runs Locust for one phase. Reads a pickled order, and writes a pickled tally."""

import locust  # noqa: F401  (first, because it patches the standard library)

# isort: split
import gc
import pickle
import sys
from pathlib import Path

import gevent
from locust.env import Environment
from locust.html import get_html_report
from locust.stats import stats_history

from loadtest.phase import Phase, Tally, Target
from loadtest.users import USERS, CheckingUser, Dispatcher


def generate(target: Target, phase: Phase) -> Tally:
    CheckingUser.dispatcher = dispatcher = Dispatcher(target)
    CheckingUser.host = target.url
    environment = Environment(user_classes=list(USERS), host=target.url, locustfile="loadtest")
    runner = environment.create_local_runner()
    runner.spawn_users({user.__name__: user.fixed_count for user in USERS})
    gevent.sleep(0)
    gc.freeze()  # or collections would show as the server's latency
    runner.stats.reset_all()
    history = gevent.spawn(stats_history, runner)
    print(flush=True)  # the monitor starts now
    tally = dispatcher.run(phase)
    history.kill()
    for error in runner.exceptions.values():
        tally.faults[f"the generator failed: {error['msg']}"] += error["count"]
    phase.report.write_text(get_html_report(environment, show_download_link=False), encoding="utf-8")
    runner.quit()
    return tally


if __name__ == "__main__":
    order, result = map(Path, sys.argv[1:])
    result.write_bytes(pickle.dumps(generate(*pickle.loads(order.read_bytes()))))
