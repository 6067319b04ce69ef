"""The reconnect loop's order, pauses and client ids."""

from agent.common.errors import UserError
from agent.common.mqtt.reconnect import Reconnector
from agent.common.mqtt.session import HandshakeFailed
from agent.common.mqtt.settings import Broker


class StopsAfter:
    """Stands in for the stop event, and records the pauses without making them."""

    def __init__(self, attempts):
        self.attempts, self.pauses_s = attempts, []

    def wait(self, pause_s):
        self.pauses_s.append(pause_s)
        return len(self.pauses_s) == self.attempts


def fail(hosts, attempts, error=UserError, works_at=None):
    """Return the host and client id of each attempt, and the pause after it."""
    reconnector = Reconnector([Broker(host, 1883) for host in hosts], (1, 8))
    tried, stopping = [], StopsAfter(attempts)

    def connect(broker):
        if len(tried) == works_at:
            reconnector.reset()
        tried.append((broker.host, reconnector.client_id("own")))
        raise error("it failed", "try again")

    reconnector.run(connect, lambda *_: None, stopping)
    return tried, stopping.pauses_s


def test_brokers_are_tried_in_turn_and_the_pause_after_a_round_grows_until_one_works():
    tried, pauses_s = fail("ab", 12, works_at=10)
    assert tried == [("a", "own"), ("b", "own")] * 6
    assert pauses_s[::2] == [0] * 6
    shares = [pause / most for pause, most in zip(pauses_s[1::2], [1, 2, 4, 8, 8, 1], strict=True)]
    assert all(0.5 <= share <= 1 for share in shares)
    assert len(set(shares)) > 1


def test_failed_handshakes_alternate_between_the_own_id_and_temporary_ones():
    tried, _ = fail("a", 7, HandshakeFailed)
    assert [client_id == "own" for _, client_id in tried] == [True] * 3 + [False] * 3 + [True]
