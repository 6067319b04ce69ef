"""The models that can be chosen by name. A module is imported only when its model is chosen."""

from importlib import import_module

from forecasting.core.model import Model
from forecasting.rls.model import RlsModel

DEFAULT_MODEL: type[Model] = RlsModel
# Each model's module and class, and the extra that it needs.
_PLACES: dict[str, tuple[str, str, str | None]] = {
    "persistence": ("persistence", "Persistence", None),
    "persistence-days": ("persistence", "LastDays", None),
    "persistence-yesterday": ("persistence", "Yesterday", None),
    "ar": ("forgetting_regression", "Ar", None),
    "ar-persistence": ("forgetting_regression", "ArPersistence", None),
    "features": ("forgetting_regression", "FeatureRegression", None),
    "holt-winters": ("holt_winters", "HoltWinters", None),
    "holt-winters-weekly": ("holt_winters", "WeeklyHoltWinters", None),
    "sarima": ("sarima", "Sarima", "models"),
    "ffnn": ("networks", "Ffnn", "networks"),
    "lstm": ("networks", "Lstm", "networks"),
    "arx": ("arx", "Arx", None),
    "typical-day": ("typical_day", "TypicalDay", None),
    "typical-day-slots": ("typical_day", "TypicalSlots", None),
    "iarima": ("price_arima", "Iarima", None),
    "arimax": ("price_arima", "Arimax", None),
    "linear": ("scikit_learn", "Linear", "models"),
    "tree": ("scikit_learn", "Tree", "models"),
    "forest": ("scikit_learn", "Forest", "models"),
    "svr": ("scikit_learn", "Svr", "models"),
    "mlp": ("scikit_learn", "Mlp", "models"),
    "weighted-l1": ("weather_regression", "WeightedL1", None),
}
NAMES = (DEFAULT_MODEL.name, *_PLACES)
EXTRAS = {name: extra for name, (_, _, extra) in _PLACES.items() if extra}
LIGHT = tuple(name for name in NAMES if name not in EXTRAS)  # the agent can run these


def find_model(name: str) -> type[Model]:
    """Return the class of the named model, or raise ImportError if its extra is not installed."""
    if name == DEFAULT_MODEL.name:
        return DEFAULT_MODEL
    module, kind, _ = _PLACES[name]
    model: type[Model] = getattr(import_module(f"forecasting.reference.{module}"), kind)
    return model
