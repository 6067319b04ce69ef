"""The habits that forecast each kind of series. The first needs no input; the last is preferred."""

from forecasting.habits.car import car
from forecasting.habits.crowd import crowd, is_crowd
from forecasting.habits.heating import heating
from forecasting.habits.household import household
from forecasting.habits.learner import Habit
from forecasting.habits.solar import guided, solar
from forecasting.models.base import IRRADIANCE, OUTDOOR, OUTSIDE_PV, Kind

_WEATHER = Habit("heating", heating, 150, needs=OUTDOOR)
_EVENTS = Habit("hot-water", household, 150)

HABITS: dict[Kind, tuple[Habit, ...]] = {
    "load": (
        Habit("load", household, 35),
        _WEATHER,
        Habit("crowd", crowd, 35, suits=is_crowd),
        Habit("crowd", crowd, 35, needs=OUTDOOR, suits=is_crowd),
    ),
    "hot-water": (_EVENTS,),
    "charging": (_EVENTS,),
    "heat-pump": (Habit("heat-pump", household, 500), _WEATHER),
    "pv": (
        Habit("pv", solar, 500),
        Habit("guided-pv", guided, 50, needs=IRRADIANCE),
        Habit("guided-pv", guided, 50, needs=OUTSIDE_PV),
    ),
    "ev": (Habit("ev", car, 1000, binary=True),),
}
