from crabspace.cli.progress import _Lines, show_progress


def test_a_log_gets_occasional_lines_with_the_time_left(capsys):
    lines = _Lines(clock=iter(range(0, 100, 10)).__next__)
    for done in range(50, 56):
        lines("Replicates", done, 55)
    assert capsys.readouterr().err.splitlines() == [
        "Replicates: 50/55",
        "Replicates: 52/55, about 0:00:30 left",
        "Replicates: 54/55, about 0:00:10 left",
        "Replicates: 55/55, took 0:00:50",
    ]


def test_a_terminal_gets_a_bar_and_standard_output_stays_clean(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with show_progress() as progress:
        progress("Area [/bold]", 1, 2)
        print("a,b")
    shown = capsys.readouterr()
    assert shown.out == "a,b\n"
    assert "Area [/bold]" in shown.err
    assert "━" in shown.err
