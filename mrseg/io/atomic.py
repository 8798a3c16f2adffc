"""Files that appear whole or not at all, alone or as a set."""

from __future__ import annotations

import errno
import fnmatch
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from nibabel import Nifti1Image

from mrseg.errors import MrsegError, OutputError
from mrseg.io.encode import Chunks, gzip_chunks, nifti_chunks
from mrseg.io.files import tree

__all__ = ["write_bytes", "write_image"]

TEMPORARY_PREFIX = ".mrseg-"

_ATTEMPTS = 5
_GONE = (errno.ENOENT, errno.ESTALE)
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
_ADVICE = {
    errno.ENOSPC: "Free some space, or write to another disk.",
    errno.EDQUOT: "Free some space, or write to another disk.",
    errno.ENAMETOOLONG: "Use a shorter name.",
}


def write_image(image: Nifti1Image, path: str | os.PathLike[str]) -> None:
    """Write a .nii or .nii.gz file, making its folder if need be."""
    name = Path(path).name.lower()
    if not name.endswith((".nii", ".nii.gz")):
        raise OutputError(f"Cannot write {path}: mrseg writes NIfTI. End the name in .nii.gz.")
    pack: Callable[[Chunks], Chunks] = gzip_chunks if name.endswith(".gz") else iter
    _write_whole(lambda: pack(nifti_chunks(image)), Path(path))


def write_bytes(data: bytes, path: str | os.PathLike[str]) -> None:
    """Write a file, making its folder if need be."""
    _write_whole(lambda: [data], Path(path))


def write_new(chunks: Chunks, path: Path) -> None:
    """Write a file that does not exist yet, through to the disk."""
    with path.open("xb") as file:
        file.writelines(chunks)
        file.flush()
        try:
            os.fsync(file.fileno())  # network disks may report only here that they are full
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):
                raise


def move_all(moves: Sequence[tuple[Path, Path]]) -> None:
    """Rename files in order, onto free names. An error or Ctrl-C puts them all back."""
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            os.replace(source, target)
    except BaseException:
        take_back(begun)
        raise


def take_back(moves: Sequence[tuple[Path, Path]]) -> None:
    """Undo those of the moves that were made, the last first. Doing it again changes nothing."""
    for source, target in reversed(moves):
        if not os.path.lexists(source) and os.path.lexists(target):
            os.replace(target, source)


def check_writable(folder: Path) -> None:
    """Raise OutputError unless files can be made in a folder, which need not exist yet."""
    with explained(folder):
        nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise OutputError(
                f"Cannot write to {folder}: {nearest} is not a folder. Choose another place."
            )
        # Permission bits do not tell of read-only mounts, quotas or full disks; writing does.
        probe = nearest / temporary_name()
        try:
            probe.write_bytes(b"\0")
        finally:
            with suppress(OSError):
                probe.unlink()


def temporary_name() -> str:
    return f"{TEMPORARY_PREFIX}{os.urandom(8).hex()}.tmp"


def remove_temporaries(folder: Path) -> None:
    """Remove what killed writers left in a folder and below it. A living one starts again."""
    for parent, _, names in tree(folder, follow_links=False):
        for name in fnmatch.filter(names, f"{TEMPORARY_PREFIX}*.tmp"):
            with suppress(OSError):
                os.unlink(os.path.join(parent, name))


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn the system's errors into an OutputError about this path."""
    try:
        yield
    except MrsegError:
        raise
    except OSError as error:
        advice = _ADVICE.get(error.errno or 0, "Choose a place that you can write to.")
        raise OutputError(f"Cannot write to {path}: {error.strerror or error}. {advice}") from error


@contextmanager
def made_folder(folder: Path) -> Iterator[None]:
    """Make a folder and its parents, and take them away again if the work in it fails."""
    missing = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except BaseException:
        for path in missing:
            with suppress(OSError):
                path.rmdir()
        raise


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait for sole use of a lock file, and remove it after. A kill frees the lock.

    On file systems without locks, this does not keep others out.
    """
    from filelock import FileLock

    # A soft lock would outlive a job that is killed on another machine, and stop all later ones.
    lock = FileLock(path, fallback_to_soft=False)
    try:
        lock.acquire()
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    try:
        yield
    finally:
        with suppress(OSError):  # while it is held: whoever waits on a removed file starts again
            path.unlink()
        lock.release()


def _write_whole(content: Callable[[], Chunks], path: Path) -> None:
    with explained(path), made_folder(path.parent):
        for attempts_left in reversed(range(_ATTEMPTS)):
            temporary = path.parent / temporary_name()
            try:
                write_new(content(), temporary)
                return os.replace(temporary, path)
            except OSError as error:  # another job may have run remove_temporaries
                if error.errno not in _GONE or not attempts_left:
                    raise
            finally:
                temporary.unlink(missing_ok=True)
