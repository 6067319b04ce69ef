"""Saves and restores a set of parts without a store."""


def states_of(parts):
    return {name: part.state() for name, part in parts.items()}


def restore_all(parts, states):
    for name, part in parts.items():
        if name in states:
            part.restore(states[name])
