"""Puts the error guarantee to the test, with queries chosen from earlier answers or from the index's files.

`run_experiment` repeats the experiment of Cherapanamjeri and Nelson; `probe` tests an index or a server.

    _attacks     how answers become a hostile query
    _stored      how an index's files become one
    _truth       what is known of the true distances
    _examiner    sends queries within a budget, and judges every answer
"""

from adadist.audit._examiner import Finding
from adadist.audit._experiment import Curve, Experiment, run_experiment
from adadist.audit._probe import Report, probe

__all__ = ["Curve", "Experiment", "Finding", "Report", "probe", "run_experiment"]
