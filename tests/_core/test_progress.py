import io
import sys
import time

from replijax._core import progress


def test_a_log_gets_whole_lines_now_and_then(monkeypatch, capsys):
    def written(seconds):
        monkeypatch.setattr(progress, "LOG_SECONDS", seconds)
        with progress.progress_bar(3, "cell", None) as bar:
            for _ in range(3):
                bar.update()
        return capsys.readouterr().err

    assert written(30) == ""
    lines = written(1e-9)
    assert "\r" not in lines
    assert lines.splitlines()[-1].startswith("replijax: 3 of 3 cells after 00:00")


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def wait_for(self, text):
        deadline = time.monotonic() + 60
        while text not in self.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
        assert text in self.getvalue()


def terminal(monkeypatch):
    monkeypatch.setattr(progress, "TICK_SECONDS", 0.01)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    monkeypatch.setattr(sys, "stderr", Terminal())
    return sys.stderr


def test_a_bar_moves_within_a_piece_of_work_and_says_when_that_compiles(monkeypatch):
    screen = terminal(monkeypatch)
    with progress.progress_bar(100, "cell", None) as bar, bar.piece(50, points=500):
        progress.advance(200)
        screen.wait_for("20/100")
        assert "compiling" not in screen.getvalue()
        with progress.waiting_for_compiler():
            screen.wait_for("compiling")
    assert bar.n == 0


def test_with_no_bar_a_wait_for_the_compiler_gets_a_line_unless_progress_is_off(monkeypatch):
    screen = terminal(monkeypatch)
    with progress.progress_bar(1, "cell", False), progress.waiting_for_compiler():
        time.sleep(0.3)
    assert screen.getvalue() == ""
    with progress.waiting_for_compiler():
        screen.wait_for("replijax: compiling for 00:0")
    assert screen.getvalue().endswith(" \r")
