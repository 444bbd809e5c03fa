"""Puts the error guarantee to the test, with queries chosen from earlier answers or from the index's files.

`run_experiment` repeats the experiment of Cherapanamjeri and Nelson; `probe` tests an index or a server;
`evade` looks for missed matches in any vector store.

    _attacks     how answers become a hostile query
    _stored      how an index's files become one
    _walk        how returned rows become a query that hides a point
    _truth       what is known of the true distances
    _examiner    sends queries within a budget, and judges every answer
    _neighbors   tests `search` and `radius`
"""

from adadist.audit._evasion import Evasion, EvasionReport, evade
from adadist.audit._examiner import Finding
from adadist.audit._experiment import Curve, Experiment, run_experiment
from adadist.audit._probe import Report, probe

__all__ = [
    "Curve",
    "Evasion",
    "EvasionReport",
    "Experiment",
    "Finding",
    "Report",
    "evade",
    "probe",
    "run_experiment",
]
