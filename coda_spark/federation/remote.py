"""`Remote`: a source that keeps its rows, and is reached through a folder."""

import os
from dataclasses import dataclass, field

from coda_spark.errors import InputError

MIN_COUNT = 11
SITE = "site"  # what a site's own source is called there


@dataclass(frozen=True)
class Remote:
    """Requests go to `folder`, and replies are read from it. Unless `wait`, a run goes on without a missing reply."""

    folder: str | os.PathLike[str]
    wait: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.folder, str | os.PathLike) or not os.fspath(self.folder):
            raise InputError("Remote takes the path of the folder that is exchanged with the site.")
