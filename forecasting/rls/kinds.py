"""The habits that forecast each kind of series. The first needs no input; the last is preferred."""

from forecasting.core.model import IRRADIANCE, OUTDOOR, OUTSIDE_PV, Kind
from forecasting.rls.aggregate import crowd, is_crowd
from forecasting.rls.car import car
from forecasting.rls.heating import heating
from forecasting.rls.household import household
from forecasting.rls.learner import Habit
from forecasting.rls.solar import guided, solar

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
