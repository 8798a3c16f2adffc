"""Many scans: find them, segment them on this machine or on Dask, and sum them up."""

from mrseg.cohort.bids import run_bids
from mrseg.cohort.run import run_batch
from mrseg.cohort.scan import Outcome, Progress, Run
from mrseg.cohort.summary import Summary, summarize

__all__ = ["Outcome", "Progress", "Run", "Summary", "run_batch", "run_bids", "summarize"]
