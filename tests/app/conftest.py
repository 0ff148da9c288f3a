import logging

import pytest


@pytest.fixture
def notes(caplog):
    """Call it for what the user has been told so far."""
    caplog.set_level(logging.INFO, "d3lmpc")
    return lambda least=0: [r.getMessage() for r in caplog.records if r.levelno >= least]
