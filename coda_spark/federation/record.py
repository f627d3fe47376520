"""A site's record: its secret, and what it has answered. It stays at the site."""

import os
import re
import secrets
from datetime import datetime, timezone
from pathlib import Path

from coda_spark.errors import InputError
from coda_spark.federation.comparisons import Clauses
from coda_spark.federation.fields import Part
from coda_spark.federation.messages import Message, message_text, write_whole
from coda_spark.federation.suppression import Suppression
from coda_spark.schemas.json_files import Json, check_version, json_text, read_json

RECORD_FORMAT = 2
_HEXADECIMAL = re.compile(r"[0-9a-f]{64}")


class Notes(Part):
    """What the second round needs to know of a first reply. Format 1 noted only the suppression."""

    screen: Suppression | None = None
    sketch: str | None = None  # of the rows, as in `Fingerprint`
    absent: list[str] | None = None  # the columns that the site lacked
    eligible: Clauses | None = None
    shares_outcome: bool | None = None  # whether it was allowed to, if the request asked for the outcome


class Entry(Part):
    answered: str  # when, in UTC
    round: int
    request: str  # the seals, which name the copies
    reply: str
    rows: str  # their digest
    notes: Notes


class Record:
    def __init__(self, folder: str | os.PathLike[str] | None, exchange: Path | None) -> None:
        """Open the record in `folder`, or by default in the user's own state folder, where a lead cannot reach it."""
        if folder is None:
            state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
            folder = Path(state, "coda-spark/answered")
        self.folder = path = Path(folder).resolve()
        if exchange and path.is_relative_to(exchange.resolve()):
            raise InputError(
                f"The record, {path}, is in the folder that the lead gets. Set record to a folder outside it."
            )
        try:
            path.mkdir(0o700, parents=True, exist_ok=True)
        except OSError as fault:
            raise InputError(
                f"The record cannot be kept in {path} ({fault.strerror}). Set record to another folder."
            ) from None

    def secret(self) -> bytes:
        """Return the key to the noise. It is made at its first use, and only its owner may read it."""
        path = self.folder / "secret.json"
        if not path.exists():
            write_whole(path, json_text({"format_version": RECORD_FORMAT, "secret": secrets.token_hex(32)}), 0o600)
        if not _HEXADECIMAL.fullmatch(secret := str(_read(path).get("secret"))):
            raise InputError(f"{path} is damaged. Restore it from a backup, or remove it to have a new one made.")
        return bytes.fromhex(secret)

    def entry(self, seal: str) -> Entry | None:
        """Return the entry of the reply with this seal, which may come from a request, and so be anything."""
        if not _HEXADECIMAL.fullmatch(seal) or not (path := self.folder / f"answer-{seal}.json").exists():
            return None
        stored = _read(path)
        try:
            return Entry.parse(stored)
        except (TypeError, ValueError):
            raise InputError(f"{path} is damaged. Restore the site's record from a backup.") from None

    def criteria(self) -> set[Clauses]:
        """Return each statement of who is eligible that the site has answered for."""
        entries = (self.entry(path.stem.removeprefix("answer-")) for path in self.folder.glob("answer-*.json"))
        return {entry.notes.eligible for entry in entries if entry and entry.notes.eligible}

    def copy(self, kind: str, seal: str) -> Message:
        return Message.read(self.folder / f"{kind}-{seal}.json", kind)

    def add(self, request: Message, reply: Json, rows: str, notes: Notes) -> None:
        """Keep a request and its reply. This comes before the reply is written, so that nothing leaves unrecorded."""
        for content in (request.content, reply):
            write_whole(self.folder / f"{content['kind']}-{content['seal']}.json", message_text(content))
        now = datetime.now(timezone.utc).isoformat(timespec="seconds")
        entry = Entry(
            answered=now, round=request.round, request=request.seal, reply=reply["seal"], rows=rows, notes=notes
        )
        stored = {"format_version": RECORD_FORMAT} | entry.model_dump(mode="json", by_alias=True, exclude_none=True)
        write_whole(self.folder / f"answer-{entry.reply}.json", json_text(stored))


def _read(path: Path) -> Json:
    stored = read_json(path)
    check_version(stored, RECORD_FORMAT, str(path))
    return stored
