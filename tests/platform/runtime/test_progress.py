import io

import pytest

from rayforecast.platform.runtime import progress
from rayforecast.platform.runtime.progress import Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_when_output_is_a_log_then_a_step_is_plain_lines(monkeypatch):
    monkeypatch.setattr(progress, "LINE_SECONDS", 0)
    log = io.StringIO()
    with Progress(log).step("Reading", 2000) as update:
        update(1000, note="a\nb")
    lines = [line.split(" ", 1)[1] for line in log.getvalue().splitlines()]
    assert lines[:2] == ["Reading: started", "Reading: 1,000 of 2,000 a\\nb"]
    assert lines[2].startswith("Reading: done in")


def test_when_a_step_fails_then_it_is_not_called_done():
    log = io.StringIO()
    with pytest.raises(KeyError), Progress(log).step("Reading"):
        raise KeyError
    assert "done" not in log.getvalue()


@pytest.mark.parametrize("stream", [io.StringIO, Terminal])
def test_when_a_name_holds_markup_or_escapes_then_it_is_shown_as_text(stream):
    out = stream()
    shown = Progress(out)
    with shown.step("Reading"):
        shown.say("[/bold] \x1b]0;title\x07")
    assert "[/bold] \\x1b]0;title\\x07" in out.getvalue()
