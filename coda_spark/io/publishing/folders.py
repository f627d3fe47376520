"""Publishing to a folder.

A run writes a draft in a hidden scratch folder. If the output folder holds nothing else and the store can swap, the
draft takes its place in one step. Otherwise its entries take theirs, by a plan that the next run finishes after a kill.
"""

from __future__ import annotations

import errno
import hashlib
import os
import posixpath
import re
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from coda_spark.errors import InputError, PassingFault
from coda_spark.io.publishing.ownership import refuse_foreign, sign
from coda_spark.io.publishing.stores import LocalStore, Store
from coda_spark.io.publishing.switching import PLAN, Scratch, swap, write_plan
from coda_spark.paths import has_scheme, local_path

_SCRATCH = re.compile(r"\.coda-spark-[0-9a-f]{8}-[0-9a-f]{32}")
_LASTING = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.ENAMETOOLONG, errno.EXDEV)


@dataclass(frozen=True)
class Folder:
    """A folder for output, or the draft of one."""

    store: Store
    path: str

    def __truediv__(self, name: str) -> Folder:
        return Folder(self.store, f"{self.path.rstrip('/')}/{name}")

    @staticmethod
    def local(path: str | os.PathLike[str]) -> Folder:
        """Returns a folder on this machine, or refuses one that could not be written. It creates nothing."""
        refuse_blank(os.fspath(path))
        if has_scheme(os.fspath(path)):
            raise InputError(
                f"{path} is not a local folder. Write to one on the driver, and copy the files from there."
            )
        folder = Path(os.path.realpath(path))
        existing = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
        if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
            raise InputError(f"{path} cannot be written, because {existing} is not a writable folder. Choose another.")
        return Folder(LocalStore(), folder.as_posix())

    def write(self, texts: Mapping[str, str]) -> None:
        """Writes these files at once, which is safe only in a draft."""
        for inner in set(filter(None, map(posixpath.dirname, texts))):
            self.store.make((self / inner).path)
        for name, text in texts.items():
            self.store.write((self / name).path, text.encode(errors="backslashreplace"))

    def publish(self, texts: Mapping[str, str]) -> None:
        """A name may be that of a file in a subfolder, which then replaces the earlier subfolder as a whole."""
        with self.drafting(list(dict.fromkeys(name.split("/")[0] for name in texts))) as draft:
            draft.write(texts)

    def prepare(self, names: Sequence[str]) -> None:
        """Clears up after killed runs, and refuses before the work what `drafting` would refuse after it."""
        with self._faults(), self._locked():
            if self.store.exists(self.path) and not self.store.is_folder(self.path):
                raise InputError(f"{self.path} is not a folder. Choose a folder for --out.")
            self._clear_other_runs(None)
            refuse_foreign(self.store, self.path, names)
            if not names and not self.store.is_movable(self.path):
                raise InputError(f"{self.path} cannot be replaced as a whole. Choose a folder inside it for --out.")

    @contextmanager
    def drafting(self, names: Sequence[str]) -> Iterator[Folder]:
        """Yields a draft in which to write these entries, and publishes it if the block ends without an error.

        The last name is the record of the run. With no names, the draft replaces all of the folder.
        """
        self.prepare(names)
        store, (parent, own) = self.store, posixpath.split(self.path)
        with self._faults(), ExitStack() as cleanup:
            is_whole = self._holds_only(names) and store.is_movable(self.path)
            place = parent if is_whole else self.path
            scratch = Scratch(store, f"{place.rstrip('/')}/{self._prefix}{uuid.uuid4().hex}")
            cleanup.callback(self._clear_own, scratch)
            store.make(place)
            with self._locked():
                store.make(f"{scratch.path}/draft")
                cleanup.enter_context(store.lock(scratch.path, wait=True))
            store.write(f"{scratch.path}/claim", b"")
            draft = Folder(store, f"{scratch.path}/draft/{own}" if is_whole else f"{scratch.path}/draft")
            store.make(draft.path, like=self.path)
            yield draft
            for written in [(draft / name).path for name in names] or [draft.path]:
                if store.is_folder(written):
                    sign(store, written)
            with self._locked():
                if not self._switch(scratch, draft.path, names, is_whole):
                    raise PassingFault(f"Something else wrote to {self.path} during this run. Run it again.")

    def _switch(self, scratch: Scratch, draft: str, names: Sequence[str], is_whole: bool) -> bool:
        """Puts the draft in place, or returns False if another run has come between."""
        self._clear_other_runs(scratch)
        refuse_foreign(self.store, self.path, names)
        # Spark's tasks make a removed draft again, with part of the rows, but not the claim.
        if not scratch.has("claim") or (is_whole and not self._holds_only(names)):
            return False
        if is_whole and swap(self.store, scratch.path, draft, self.path):
            return True
        entries = [f"{draft}/{name}" for name in self.store.entries(draft)] if names else [draft]
        write_plan(self.store, scratch.path, entries)
        # Another run takes the claim and then looks for a plan, so one of the two sees the other.
        return scratch.has("claim") and scratch.finish()

    @property
    def _prefix(self) -> str:
        return f".coda-spark-{hashlib.sha256(os.fsencode(posixpath.basename(self.path))).hexdigest()[:8]}-"

    def _holds_only(self, names: Sequence[str]) -> bool:
        return not names or set(self.store.entries(self.path)) <= set(names)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """The parent is locked, because the folder itself may be swapped."""
        with ExitStack() as held:
            with suppress(FileNotFoundError, PermissionError):
                held.enter_context(self.store.lock(posixpath.dirname(self.path), wait=True))
            yield

    def _clear_other_runs(self, own: Scratch | None) -> None:
        """Takes over their scratch folders, unless a lock shows that they still run. The caller holds the lock."""
        for place in (posixpath.dirname(self.path), self.path):
            with suppress(PermissionError):
                for name in filter(_SCRATCH.fullmatch, self.store.entries(place)):
                    other = Scratch(self.store, f"{place.rstrip('/')}/{name}")
                    if other == own or not (name.startswith(self._prefix) or other.is_stale()):
                        continue
                    with suppress(FileNotFoundError), self.store.lock(other.path, wait=False) as is_free:
                        # With no locks, a draft may be a running job's: leave it until this run has its own result.
                        if is_free and (own or self.store.is_local or other.has(PLAN)):
                            other.take_over()

    def _clear_own(self, scratch: Scratch) -> None:
        if scratch.has(PLAN):
            if not scratch.has("claim"):
                return  # the run that took the claim will finish the plan
            with self._locked():
                scratch.finish()
        self.store.remove(scratch.path)

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except OSError as fault:
            cause = f"{self.path} cannot be written ({fault.strerror or type(fault).__name__})."
            if fault.errno in _LASTING:
                raise InputError(f"{cause} Choose another folder for --out.") from None
            raise PassingFault(f"{cause} Make room or restore the file system, and run it again.") from None


def refuse_blank(out: str) -> None:
    """Refuses an empty name, as from a variable that is not set, which would mean the working folder."""
    if not out.strip():
        raise InputError("The place for the output is empty. Give --out a name, or . for the working folder.")


def on_driver(out: str) -> Folder | None:
    return None if (path := local_path(out)) is None else Folder.local(path)
