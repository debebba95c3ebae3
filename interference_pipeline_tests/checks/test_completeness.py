import datetime as dt

import pytest

from interference_pipeline.checks.completeness import daily_checks

DAYS = [dt.date(2026, 3, 2) + dt.timedelta(day) for day in range(28)]


def test_quiet_weekends_are_usual_but_a_quiet_monday_is_not():
    rows = {day: 200 if day.weekday() >= 5 else 1000 for day in DAYS}
    assert [check.status for check in daily_checks(rows)] == ["pass", "pass"]
    missing, uneven = daily_checks(rows | {DAYS[7]: 200, DAYS[8]: 0})
    assert "1 day: 2026-03-10" in missing.message and "1 day: 2026-03-09" in uneven.message


@pytest.mark.parametrize("growth", [lambda at: 300 * 1.09**at, lambda at: 200 + 150 * at])
def test_growth_is_no_fault_and_hides_none(growth):
    days = [dt.date(2026, 3, 2) + dt.timedelta(at) for at in range(28)]
    rows = {day: int(growth(at) * (0.5 if day.weekday() > 4 else 1)) for at, day in enumerate(days)}
    assert daily_checks(rows)[1].status == "pass"
    halved = daily_checks(rows | {days[24]: rows[days[24]] // 2})[1]
    assert f"1 day: {days[24]}." in halved.message


def test_days_that_are_doubled_from_some_point_on_are_no_growth():
    days = [dt.date(2026, 3, 2) + dt.timedelta(at) for at in range(28)]
    rows = {day: 2000 if at > 21 else 1000 + at % 3 for at, day in enumerate(days)}
    assert "on 6 days" in daily_checks(rows)[1].message
