"""How much memory there is, and the error for work that needs more."""

import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from panelhet.exceptions import OutOfMemoryError

# A container's limit, in the two versions of Linux's control groups. Passing it kills a process.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def machine_memory() -> int | None:
    """Return the bytes of physical memory or of any lower ``ulimit -v``, where they are known."""
    try:
        import resource  # Unix only, like os.sysconf

        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    except (ImportError, ValueError, OSError):
        return None
    return min(memory, cap) if cap > 0 else memory


def _most_memory() -> int | None:
    limits = [machine_memory()]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            limits.append(int(Path(path).read_text(encoding="ascii")))
    return min(filter(None, limits), default=None)


@contextmanager
def within_memory(task: str, remedy: str, least: int = 0) -> Iterator[None]:
    """Explain a lack of memory. Refuse at once if the ``least`` bytes needed are too many."""
    if least and (most := _most_memory()) and least > most:
        raise OutOfMemoryError(
            f"{task} needs over {least / 1e9:.2g} GB of memory, and this process can have "
            f"{most / 1e9:.2g} GB. {remedy}"
        )
    try:
        yield
    except OutOfMemoryError:
        raise
    except MemoryError as error:
        traceback.clear_frames(error.__traceback__)  # or a notebook would keep their arrays
        raise OutOfMemoryError(f"{task} ran out of memory. {remedy}") from error
