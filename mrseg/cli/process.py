"""Settings for the whole process, which the command may make but a library should not."""

import atexit
import gc
import os
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from glibc's malloc.h


def tune_process() -> None:
    # mrseg runs its own threads. Those that BLAS would start when numpy loads only spin.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # nibabel imports pydicom if it can, which slows every start. The DICOM reader lifts this.
    sys.modules.setdefault("pydicom", None)  # type: ignore[arg-type]
    # Imports make many objects and no garbage, so frequent collections only cost time.
    gc.set_threshold(50_000)
    sys.setswitchinterval(1e-4)  # a thread that comes back from numpy would wait 5 ms for the lock
    atexit.register(gc.freeze)  # or Python would take every module apart before it ends
    if sys.platform == "linux":
        import ctypes

        # Reuse freed arrays' memory. Handing it back and faulting it in again is a tenth of a run.
        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            mallopt(_M_MMAP_THRESHOLD, 24 << 20)
            mallopt(_M_TRIM_THRESHOLD, 128 << 20)
            mallopt(_M_ARENA_MAX, 1)  # threads share that memory
