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
