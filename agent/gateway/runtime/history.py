"""The last few problems, each once, with how often it came."""

from datetime import datetime

from msgspec.structs import replace

from agent.common.contract.site import Problem
from agent.gateway.control.report import Episode

MOST_EPISODES = 20


def updated(history: list[Episode], problems: list[Problem], now: datetime) -> list[Episode]:
    """The one that began last comes first."""
    present = dict.fromkeys((problem.subject, problem.message) for problem in problems)
    episodes = {(each.subject, each.message): each for each in reversed(history)}
    for key, episode in episodes.items():
        if key not in present and not episode.ended:
            episodes[key] = replace(episode, ended=now)
    for key in present:
        if key not in episodes:
            episodes[key] = Episode(*key, first=now, last=now)
        elif episodes[key].ended:
            earlier = episodes.pop(key)
            episodes[key] = replace(earlier, last=now, ended=None, count=earlier.count + 1)
    return list(reversed(episodes.values()))[:MOST_EPISODES]
