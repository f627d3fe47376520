"""Starting a JVM whose standard error is not ours."""

import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_BAR = re.compile(rb"\r(?:\[Stage [^\r\n]*| +\r)")


@contextmanager
def sifted_stderr() -> Iterator[None]:
    """Of what a child started here ever writes, only Spark's progress bar is shown, unless the start itself fails."""
    sys.stderr.flush()
    (source, sink), real, held = os.pipe(), os.dup(2), bytearray()

    def sift() -> None:
        while chunk := os.read(source, 2**16):
            held.extend(chunk[: max(0, 2**13 - len(held))])
            if bar := b"".join(_BAR.findall(chunk)):
                os.write(real, bar)
        os.close(source)

    reader = threading.Thread(target=sift, daemon=True)
    reader.start()
    os.dup2(sink, 2)
    os.close(sink)
    try:
        try:
            yield
        finally:
            os.dup2(real, 2)
    except Exception:
        reader.join(0.5)
        sys.stderr.write(held.decode(errors="replace"))
        raise
