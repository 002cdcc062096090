import contextlib
import os
import pty
import re

import pytest

from tests.support import started


@pytest.mark.slow
def test_the_live_view_fits_80_columns_and_gives_the_cursor_back():
    ours, theirs = pty.openpty()
    environment = os.environ | {"COLUMNS": "80", "TERM": "xterm"}
    with started("demo", "--frames", 100, stdout=theirs, stderr=theirs, env=environment) as demo:
        os.close(theirs)
        written = b""
        with contextlib.suppress(OSError):  # how a terminal ends
            while chunk := os.read(ours, 65536):
                written += chunk
        os.close(ours)
        assert demo.wait() == 0
    text = written.decode()
    assert text.rfind("\x1b[?25h") > text.rfind("\x1b[?25l") >= 0
    lines = re.split(r"[\r\n]+", re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]", "", text))
    assert any(re.fullmatch(r"band +[_#?]{10,}", line) for line in lines)
    assert any(re.match(r"progress \[=+ +\] \d+ %", line) for line in lines)
    shown = [line for line in lines if re.match(r"[a-z-]+  +\S", line)]
    assert max(map(len, shown)) <= 80
    assert not any("\u2026" in line for line in shown)
