"""Puts off running a module that a library imports, but that the agent may never use.

`importlib.util.LazyLoader` will not do: a second `import` of its module already runs it.
"""

import sys
import threading
from importlib import import_module
from importlib.util import find_spec, module_from_spec

_lock = threading.RLock()


def defer(name: str, *parts: str) -> None:
    """Let `import name` succeed at no cost, and run the module once something in it is used.

    A package's names that its submodules `parts` define are taken from there, without the rest.
    """
    if name in sys.modules or not (spec := find_spec(name)) or not (loader := spec.loader):
        return
    module, is_started = module_from_spec(spec), False

    def look_up(attribute: str) -> object:
        nonlocal is_started
        if spec.submodule_search_locations and find_spec(f"{name}.{attribute}"):
            return import_module(f"{name}.{attribute}")
        for part in () if attribute.startswith("_") else parts:
            if attribute in (names := vars(import_module(f"{name}.{part}"))):
                return names[attribute]
        with _lock:
            if not is_started:
                is_started = True
                loader.exec_module(module)
        return object.__getattribute__(module, attribute)

    vars(module)["__getattr__"] = look_up
    sys.modules[name] = module
    parent, _, child = name.rpartition(".")
    if parent:
        setattr(sys.modules[parent], child, module)
