import logging

from rr_async.cli.output import logs
from rr_async.cli.output.background_writer import BackgroundWriter

logger = logging.getLogger("rr_async.example")


def test_control_characters_are_escaped_and_lines_stay_lines(capsys):
    with logs.service_log():
        logger.info("%s: lost\nagain", "\x1b[2J")
    assert capsys.readouterr().err.endswith(" INFO \\x1b[2J: lost\nagain\n")


def test_dropped_lines_are_counted(capsys, monkeypatch):
    with logs.service_log():
        with monkeypatch.context() as stalled:
            stalled.setattr(BackgroundWriter, "offer", lambda *_: False)
            logger.info("one")
            logger.info("two")
        logger.info("three")
    gap, line = capsys.readouterr().err.splitlines()
    assert gap == "(2 log lines were dropped)"
    assert line.endswith("three")
