import logging

import pytest


@pytest.fixture
def notes(caplog, monkeypatch):
    """Call it for what the user has been told so far."""
    logger = logging.getLogger("d3lmpc")
    # The command line, if an earlier test ran it here, has taken the logger over.
    monkeypatch.setattr(logger, "handlers", [])
    monkeypatch.setattr(logger, "propagate", True)
    caplog.set_level(logging.INFO, "d3lmpc")
    return lambda least=0: [r.getMessage() for r in caplog.records if r.levelno >= least]
