"""One run at a time in a checkpoint folder. The system frees the lock of a process that dies."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

from jaxcp._sweep.checkpoint import CheckpointError
from jaxcp._sweep.hosts import Team

_NAME = "sweep.lock"
_ENOTSUPP = 524  # Linux's own code, which NFS and Cray's DVS return
# A run that cannot write can only read, and do no harm.
_READ_ONLY = errno.EACCES, errno.EPERM, errno.EROFS
# Some cluster file systems have no locks. A file in their place would outlive a killed run.
_UNSUPPORTED = errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, _ENOTSUPP


@contextlib.contextmanager
def claimed(folder: Path, team: Team) -> Iterator[bool]:
    """Hold the folder for a team, whose members may share it. Gives False if another run has it."""
    # The member that gets the lock leaves the team's token, by which the others know it for theirs.
    token = folder / f"{_NAME}.{team.token}.tmp"
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as held:
        is_free = _try_lock(folder, token, held)
        team.barrier()
        is_ours = is_free or token.exists()
        team.barrier()  # the holder must not leave before the others have looked
        yield is_ours


def in_use(folder: Path) -> CheckpointError:
    return CheckpointError(
        f"the checkpoint in {folder} is in use by another run. Nothing in it was changed. Wait "
        "for that run to end, or name another folder."
    )


def _try_lock(folder: Path, token: Path, held: contextlib.ExitStack) -> bool:
    import filelock  # noqa: PLC0415  # slow to import, and needed nowhere else

    try:
        lock = filelock.FileLock(folder / _NAME, blocking=False, fallback_to_soft=False)
        held.enter_context(lock)
        held.callback(_remove, folder / _NAME, token)
        token.touch()
    except filelock.Timeout:
        return False
    except OSError as error:
        if error.errno in _UNSUPPORTED:
            held.callback(_remove, folder / _NAME)
        elif error.errno not in _READ_ONLY:
            raise
    return True


def _remove(*paths: Path) -> None:
    """Safe while the lock is held, since filelock disowns a lock on a file that was removed."""
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()
