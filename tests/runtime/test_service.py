"""The systemd unit, against what the controller does."""

import shlex
from configparser import ConfigParser
from pathlib import Path

import pytest

from firmware_bridge import channel
from hil.runtime import live

UNIT = Path(__file__).parents[2] / "rigs" / "field-pilot.service"


@pytest.fixture(scope="module")
def unit():
    unit = ConfigParser(interpolation=None)
    unit.read_string(UNIT.read_text(encoding="utf-8"))
    return unit


def test_the_watchdog_outlasts_several_reports_and_the_withdrawal(unit):
    service = unit["Service"]
    stopping_s = live._WITHDRAWAL_S + channel._HAND_BACK_S
    assert service["Type"] == "notify"
    assert service.getfloat("WatchdogSec") > 4 * live._WATCH_EVERY_S + stopping_s
    assert service.getfloat("TimeoutStopSec") > stopping_s


def test_no_failure_stops_it_for_good_and_no_restart_arms_it(unit):
    service = unit["Service"]
    assert service["Restart"] == "on-failure" and "RestartPreventExitStatus" not in service
    assert unit["Unit"].getint("StartLimitIntervalSec") == 0
    assert "--arm" not in shlex.split(service["ExecStart"])
