"""What the checks share: the doubt that they report, and the way their evidence is saved."""

from typing import Any, NamedTuple

import msgspec

from agent.gateway.pipeline.parts import Part
from agent.gateway.pipeline.plausibility import Fault


class Doubt(NamedTuple):
    asset: str
    fault: Fault
    # The asset's quantities that are wrong for as long as the doubt stands.
    quantities: tuple[str, ...] = ()


class Evidence(msgspec.Struct, forbid_unknown_fields=True):
    """A check whose fields are all that it remembers. Their names are stored."""

    def part(self, identity: str = "") -> Part:
        return Part(self, lambda: msgspec.to_builtins(self), self._restore, type(self), identity)

    def forget(self) -> None:
        self._restore({})

    def _restore(self, state: Any) -> None:
        saved = msgspec.convert(state, type(self))
        for name in self.__struct_fields__:
            setattr(self, name, getattr(saved, name))
