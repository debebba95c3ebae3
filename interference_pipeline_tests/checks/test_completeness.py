import datetime as dt

from interference_pipeline.checks.completeness import daily_checks

DAYS = [dt.date(2026, 3, 2) + dt.timedelta(day) for day in range(28)]


def test_quiet_weekends_are_usual_but_a_quiet_monday_is_not():
    rows = {day: 200 if day.weekday() >= 5 else 1000 for day in DAYS}
    assert [check.status for check in daily_checks(rows)] == ["pass", "pass"]
    missing, uneven = daily_checks(rows | {DAYS[7]: 200, DAYS[8]: 0})
    assert "1 day: 2026-03-10" in missing.message and "1 day: 2026-03-09" in uneven.message
