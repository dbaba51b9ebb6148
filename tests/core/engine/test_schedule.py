from datetime import UTC, datetime, timedelta

import pytest

from apcd.core.engine.policy import ReplanPolicy
from apcd.core.engine.schedule import triggers
from tests.helpers import ROOT, run_apcd

NEW_YEAR = datetime(2026, 1, 1, tzinfo=UTC)  # A Thursday.


def firings(count, **policy):
    schedule, now, found = triggers(ReplanPolicy(**policy)), NEW_YEAR, []
    for _ in range(count):
        found.append(min(trigger.get_next_fire_time(None, now) for trigger in schedule).astimezone(UTC))
        now = found[-1] + timedelta(seconds=1)
    return found


@pytest.mark.parametrize(
    ("cron", "days"),
    [
        ("0 3 * * 0", [4, 11, 18]),
        ("0 3 * * 7", [4, 11, 18]),
        ("0 3 * * 1-5", [1, 2, 5]),
        ("0 3 * * Sat-Sun", [3, 4, 10]),
        ("0 3 * * */3", [3, 4, 7]),
        ("0 3 2 * mon", [2, 5, 12]),
        ("0 3 */10 * *", [1, 11, 21]),
    ],
)
def test_days_are_read_as_crontab_reads_them(cron, days):
    assert [time.day for time in firings(3, cron=cron)] == days


def test_cron_follows_its_time_zone():
    assert firings(1, cron="30 3 * * *", timezone="Europe/Berlin") == [NEW_YEAR + timedelta(hours=2.5)]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('cron = "every hour"', "cron must be five fields"),
        ('cron = "61 * * * *"', "higher than the maximum value"),
        ('cron = "0 0 * * 8"', "the weekday '8'"),
        ('cron = "0 0 30 2 *"', "never"),
        ('timezone = "Mars/Olympus"', "timezone must be"),
        ("interval_s = 0", "interval_s must be a number from"),
        ("thresholds.fo = 0.01", "did you mean 'f0'"),
    ],
)
def test_check_refuses_a_bad_replan_table(tmp_path, line, message):
    config = tmp_path / "net.toml"
    config.write_text(f"{(ROOT / 'examples/chain.toml').read_text()}\n[replan]\n{line}\n")
    done = run_apcd("check", config)
    assert done.returncode == 2
    assert "[replan]" in done.stderr
    assert message in done.stderr
