from datetime import datetime
from zoneinfo import ZoneInfo

from forecasting.core.calendar import Calendar
from forecasting.core.hourly_profile import HourlyProfile

ZONE = ZoneInfo("Europe/Vienna")
VIENNA = Calendar(ZONE)


def moment(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=ZONE).timestamp())


def learnt(calendar, until):
    """Return the profile of rooms that are at 21 °C from 06:00 to 22:00, and otherwise at 18."""
    profile = HourlyProfile()
    for time_s in range(moment("2027-03-20"), moment(until), 900):
        profile.learn(
            calendar, time_s, 21 if 6 <= datetime.fromtimestamp(time_s, ZONE).hour < 22 else 18
        )
    return profile


def expected(profile, day):
    return [profile.at(VIENNA, moment(f"{day} {at}"))[0][0] for at in ("05:30", "06:30", "22:30")]


def test_it_follows_the_clocks_change_at_once():
    assert expected(learnt(VIENNA, "2027-03-28"), "2027-03-29") == [18, 21, 18]


def test_what_was_learnt_by_utc_keeps_its_hours():
    released = {"table": learnt(Calendar(), "2027-03-26").state()["table"]}
    profile = HourlyProfile()
    profile.restore(HourlyProfile.upgrade_state(1, released))
    assert expected(profile, "2027-03-26") == [18, 21, 18]
    profile.learn(VIENNA, moment("2027-03-26"), 18)
    assert expected(profile, "2027-03-29") == [18, 21, 18]
