"""Engines turn a query into an interval for each point. Internal.

Both rest on one principle: what is stored is good for every query, and the only randomness that an answer
depends on is drawn after the query has arrived. `ensemble` draws stored sketches, as in the paper;
`sampled` draws coordinates. Neither knows the kind of query: it tightens intervals until a `StoppingRule` is met.
"""

from adadist.engines.base.protocol import Method
from adadist.engines.ensemble.build import build_sketches
from adadist.engines.ensemble.engine import EnsembleEngine
from adadist.engines.sampled import method as sampled

ENGINES = {
    "sampled": Method(sampled.plan, sampled.build, sampled.open_engine),
    "ensemble": Method(EnsembleEngine.plan, build_sketches, EnsembleEngine),
}
