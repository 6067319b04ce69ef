"""The models that can be chosen by name."""

from forecasting.models.base import Model
from forecasting.models.rls import RlsModel

DEFAULT_MODEL: type[Model] = RlsModel
MODELS: dict[str, type[Model]] = {model.name: model for model in (RlsModel,)}
NAMES = tuple(MODELS)
LIGHT = NAMES  # those that need numpy alone, which the agent can run


def find_model(name: str) -> type[Model]:
    return MODELS[name]
