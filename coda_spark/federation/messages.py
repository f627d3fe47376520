"""The exchange folder: numbered requests and replies, each a sealed file of JSON."""

from __future__ import annotations

import hashlib
import json
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from coda_spark.errors import InputError, PassingFault
from coda_spark.federation.formats import MESSAGE_FORMAT
from coda_spark.io.publishing.folders import Folder
from coda_spark.schemas.json_files import Json, check_version, parse_json, read_limited
from coda_spark.version import VERSION

MAX_MESSAGE_BYTES = 2**24
_REQUEST = re.compile(r"request-([1-9][0-9]{0,5})\.json")
_REMEDIES = {
    "request": "Get the file again from the lead, whose run writes it afresh once it is removed.",
    "reply": "Get the file again from the site, where `coda-spark answer` writes it afresh.",
}


def digest(content: object) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def sealed(kind: str, site: str, round_: int, version: int, body: Json) -> Json:
    content = {"format_version": version, "kind": kind, "site": site, "round": round_, "release": VERSION} | body
    return content | {"seal": digest(content)}


def message_text(content: Json) -> str:
    """Return the message with a line for each field, so that a reviewer can find their way in it."""
    lines = (f"{json.dumps(key)}: {json.dumps(value, separators=(',', ':'))}" for key, value in content.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


@dataclass(frozen=True)
class Message:
    path: Path
    content: Json

    @property
    def seal(self) -> str:
        return self.content["seal"]

    @property
    def round(self) -> int:
        return self.content["round"]

    @staticmethod
    def read(path: Path, kind: str) -> Message:
        raw = read_limited(path, MAX_MESSAGE_BYTES)
        try:
            content = parse_json(raw, str(path))
        except InputError:
            raise InputError(f"{path} is cut off, or is not JSON. {_REMEDIES[kind]}") from None
        check_version(content, MESSAGE_FORMAT, str(path))
        if content.get("kind") != kind:
            raise InputError(f"{path} is not a {kind}. {_REMEDIES[kind]}")
        message = Message(path, content)
        with message.understood():
            if digest({key: value for key, value in content.items() if key != "seal"}) != message.seal:
                raise InputError(f"{path} was edited after it was written: its seal does not match. {_REMEDIES[kind]}")
            if message.round not in (1, 2) or not isinstance(content["site"], str):
                raise ValueError("round or site is wrong")
        return message

    @contextmanager
    def understood(self) -> Iterator[None]:
        """Turn a fault in reading its fields into an InputError. Anyone can seal a file, so none is trusted."""
        try:
            yield
        except InputError as fault:
            if str(self.path) in str(fault):
                raise
            raise InputError(f"{self.path}: {fault}") from None
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as fault:
            kind = self.content["kind"]
            raise InputError(f"{self.path} is not a valid {kind} ({_cause(fault)}). {_REMEDIES[kind]}") from None


def _cause(fault: Exception) -> str:
    if isinstance(fault, ValidationError):
        first = fault.errors()[0]
        return f"{'.'.join(map(str, first['loc'])) or 'a field'}: {first['msg'].removeprefix('Value error, ')}"
    return f"{fault} is missing" if isinstance(fault, KeyError) else str(fault)


class Exchange:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        Folder.local(folder)  # refuses what cannot be written
        self.folder = Path(folder)

    def requests(self) -> list[Message]:
        """Return the requests in the folder, oldest first."""
        return [Message.read(self.folder / f"request-{number}.json", "request") for number in self._numbers()]

    def _numbers(self) -> list[int]:
        names = os.listdir(self.folder) if self.folder.is_dir() else []
        return sorted(int(found[1]) for name in names if (found := _REQUEST.fullmatch(name)))

    def ask(self, content: Json) -> Message:
        """Write a request under the next number, so that none is ever replaced."""
        path = self.folder / f"request-{max(self._numbers(), default=0) + 1}.json"
        return write_message(path, content)

    def reply_to(self, request: Message) -> Message | None:
        path = reply_path(request)
        if not path.exists():
            return None
        reply = Message.read(path, "reply")
        with reply.understood():
            theirs, ours = reply.content, request.content
            if theirs["site"] != ours["site"]:
                fault = f"is from another site: {theirs['site']!r}, and not {ours['site']!r}"
            elif theirs["study"] != digest(ours["study"]):
                fault = "is from another study, with other columns or another primary"
            elif theirs["request"] != request.seal or reply.round != request.round:
                fault = f"is stale: it answers another request than {request.path.name}"
            else:
                return reply
        raise InputError(f"{path} {fault}. Have the site answer {request.path.name}, and put its reply there.")


def reply_path(request: Message) -> Path:
    return request.path.with_name(request.path.name.replace("request", "reply"))


def write_message(path: Path, content: Json) -> Message:
    text = message_text(content)
    if len(text) > MAX_MESSAGE_BYTES:
        raise InputError(
            f"{path} would be larger than the limit of {MAX_MESSAGE_BYTES // 2**20} MB. "
            "The study needs fewer covariates or intermediates."
        )
    write_whole(path, text)
    return Message(path, json.loads(text))


def write_whole(path: Path, text: str, mode: int = 0o666) -> None:
    """Write a file under another name first, so that whatever copies the folder never sees half a file."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        folder = Folder.local(path.parent)
        draft.touch(mode)
        folder.write({draft.name: text})
        draft.replace(path)
    except OSError as fault:
        with suppress(OSError):
            draft.unlink()
        raise PassingFault(f"{path} cannot be written ({fault.strerror}). Make room, and run it again.") from None
