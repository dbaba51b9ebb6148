from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from apcd.core.engine.schedule import Cron
from tests.helpers import ROOT, run_apcd

NEW_YEAR = datetime(2026, 1, 1, tzinfo=UTC)  # A Thursday.
MINUTE = timedelta(minutes=1)


def firings(count, cron, timezone="UTC", start=NEW_YEAR):
    schedule, times = Cron(cron, timezone), [start.timestamp()]
    for _ in range(count):
        times.append(schedule.next_after(times[-1]))
    return [datetime.fromtimestamp(ts, UTC) for ts in times[1:]]


@pytest.mark.parametrize(
    ("cron", "days"),
    [
        ("0 3 * * 0", [4, 11, 18]),
        ("0 3 * * 7", [4, 11, 18]),
        ("0 3 * * 1-5", [1, 2, 5]),
        ("0 3 * * Sat-Sun", [3, 4, 10]),
        ("0 3 * * */3", [3, 4, 7]),
        ("0 3 * * 1/2", [2, 5, 7]),
        ("0 3 last * *", [31, 28, 31]),
        ("@weekly", [4, 11, 18]),
        ("*/60 */24 * * *", [2, 3, 4]),
        ("0 3 2 * mon", [2, 5, 12]),
        ("0 3 */10 * *", [1, 11, 21]),
    ],
)
def test_days_are_read_as_crontab_reads_them(cron, days):
    assert [time.day for time in firings(3, cron=cron)] == days


def test_a_range_of_month_names_keeps_its_step():
    assert [time.month for time in firings(4, "0 0 1 jan-dec/3 *")] == [4, 7, 10, 1]


def as_cron_runs(hours, minutes, is_fixed, zone, start, end):
    """cron(8), a minute at a time: fixed times are caught up after a jump forward, and never repeated."""
    latest = start.astimezone(zone).replace(tzinfo=None)
    for step in range(1, (end - start) // MINUTE):
        local = (start + step * MINUTE).astimezone(zone).replace(tzinfo=None)
        passed = (
            [latest + n * MINUTE for n in range(1, (local - latest) // MINUTE + 1)] if is_fixed else [local]
        )
        latest = max(latest, local)
        if any(time.hour in hours and time.minute in minutes for time in passed):
            yield start + step * MINUTE


@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Berlin", "2027-03-27"),
        ("Europe/Berlin", "2026-10-24"),
        ("America/Santiago", "2026-09-05"),  # At midnight.
        ("America/Santiago", "2026-04-04"),
        ("Australia/Lord_Howe", "2026-10-02"),  # By half an hour.
    ],
)
@pytest.mark.parametrize(
    ("cron", "hours", "minutes"),
    [
        ("0 0 * * *", [0], [0]),
        ("30 2 * * *", [2], [30]),
        ("15,45 1-3,23 * * *", [1, 2, 3, 23], [15, 45]),
        ("*/15 * * * *", range(24), range(0, 60, 15)),
        ("*/30 2 * * *", [2], [0, 30]),
    ],
)
def test_a_change_of_the_clocks_is_met_as_cron_meets_it(zone, day, cron, hours, minutes):
    start = datetime.fromisoformat(f"{day}T00:00Z")
    end, schedule = start + timedelta(days=3), Cron(cron, zone)
    expected = list(as_cron_runs(hours, minutes, not cron.startswith("*"), ZoneInfo(zone), start, end))
    assert firings(len(expected), cron, zone, start) == expected
    for ts in range(int(start.timestamp()), int(expected[-1].timestamp()), 1777):
        assert schedule.next_after(ts) == next(t.timestamp() for t in expected if t.timestamp() > ts)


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
