"""A site's record of what it has answered. It stays at the site, and holds messages, digests and counts."""

from __future__ import annotations

import os
from dataclasses import asdict, dataclass
from datetime import datetime, timezone
from pathlib import Path

from coda_spark.errors import InputError
from coda_spark.federation.fingerprints import Fingerprint
from coda_spark.federation.messages import Message, digest, message_text, write_whole
from coda_spark.federation.site_rows import SiteRows
from coda_spark.json_files import Json, check_version, json_text, read_json

RECORD_FORMAT = 1


@dataclass(frozen=True)
class Entry:
    answered: str  # when, in UTC
    round: int
    request: str  # the seals, which name the copies
    reply: str
    rows: str  # their digest
    sketch: str
    columns: dict[str, str]  # a digest of each one's totals, by which the same patients are known in another study
    notes: (
        Json  # of round 1, its "screen" and "is_plain"; of round 2, the rows "assigned" to each arm for each question
    )

    def has_the_totals_of(self, columns: dict[str, str]) -> bool:
        shared = self.columns.keys() & columns.keys()
        return len(shared) > 1 and all(self.columns[name] == columns[name] for name in shared)


def column_digests(site: SiteRows) -> dict[str, str]:
    profile, names = site.profile, site.found.encoding.layout.names
    numbers = {f"number {names[inner]}": [each.count, f"{each.mean:.8g}"] for inner, each in profile.numbers.items()}
    labels = {f"text {names[inner]}": sorted(each.levels.items()) for inner, each in profile.labels.items()}
    return {name: digest(totals)[:16] for name, totals in {**numbers, **labels}.items()}


@dataclass(frozen=True)
class Record:
    folder: Path

    @staticmethod
    def at(folder: str | os.PathLike[str] | None, exchange: Path) -> Record:
        """By default in the user's own state folder, where a lead cannot reach it."""
        if folder is None:
            folder = Path(
                os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"), "coda-spark/answered"
            )
        path = Path(folder).resolve()
        if path.is_relative_to(exchange.resolve()):
            raise InputError(
                f"The record, {path}, is in the folder that the lead gets. Set record to a folder outside it."
            )
        try:
            path.mkdir(0o700, parents=True, exist_ok=True)
        except OSError as fault:
            raise InputError(
                f"The record cannot be kept in {path} ({fault.strerror}). Set record to another folder."
            ) from None
        return Record(path)

    def entries(self) -> list[Entry]:
        entries = []
        for path in sorted(self.folder.glob("answer-*.json")):
            stored = read_json(path)
            check_version(stored, RECORD_FORMAT, str(path))
            try:
                entries.append(Entry(**{key: held for key, held in stored.items() if key != "format_version"}))
            except TypeError:
                raise InputError(f"{path} is damaged. Restore the site's record from a backup.") from None
        return sorted(entries, key=lambda entry: entry.answered)

    def copy(self, kind: str, seal: str) -> Message:
        return Message.read(self.folder / f"{kind}-{seal}.json", kind)

    def add(
        self,
        request: Message,
        reply: Json,
        columns: dict[str, str],
        fingerprint: Fingerprint,
        notes: Json,
    ) -> None:
        """Before the reply is written, so that nothing leaves unrecorded."""
        for content in (request.content, reply):
            write_whole(self.folder / f"{content['kind']}-{content['seal']}.json", message_text(content))
        now = datetime.now(timezone.utc).isoformat(timespec="seconds")
        rows = fingerprint.digest, fingerprint.sketch, columns, notes
        entry = Entry(now, request.round, request.seal, reply["seal"], *rows)
        write_whole(
            self.folder / f"answer-{entry.reply}.json", json_text({"format_version": RECORD_FORMAT} | asdict(entry))
        )
