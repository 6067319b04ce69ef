"""The bulk client must make the same of any stream as paho's own reader does."""

import random
import select
import socket
import struct
from contextlib import suppress

import pytest
from paho.mqtt.enums import CallbackAPIVersion

from agent.common.mqtt.bulk_client import BulkClient
from agent.common.mqtt.client import LARGEST_PACKET_BYTES, BoundedClient

CONNACK, PINGRESP = b"\x20\x02\x00\x00", b"\xd0\x00"


def publish(topic, payload, number=1, qos=1, retain=False):
    body = len(topic).to_bytes(2) + topic + (number.to_bytes(2) if qos else b"") + payload
    header, length = [0x30 | qos << 1 | retain], len(body)
    while length > 127:
        header.append(length & 127 | 128)
        length >>= 7
    return bytes([*header, length]) + body


def read(client_type, pieces):
    """Return the messages that a client hands on, what it answers, and whether it gives up."""
    client, heard, answers = client_type(CallbackAPIVersion.VERSION2, "a"), [], b""
    client.on_message = lambda _c, _u, m: heard.append((m.topic, bytes(m.payload), m.retain))
    client.message_callback_add("own/+", lambda _c, _u, m: heard.append(m.topic))
    with socket.create_server(("127.0.0.1", 0)) as server:
        client.connect(*server.getsockname())
        with server.accept()[0] as broker, client.socket() as line:
            for each in (broker, line):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            failed = False
            try:
                for piece in (CONNACK, *pieces):
                    broker.sendall(piece)
                    failed = failed or bool(client.loop(5))
                    while not failed and is_readable(line):
                        failed = bool(client.loop(0))
                    while is_readable(broker) and (answer := broker.recv(2**16)):
                        answers += answer
            except (OSError, ValueError, struct.error):
                failed = True
            line.close()
            with suppress(OSError):
                while answer := broker.recv(2**16):
                    answers += answer
    client.release()
    return heard, answers, failed


def is_readable(connection):
    return bool(select.select([connection], [], [], 0)[0])


@pytest.mark.parametrize("largest_piece", [3, 300, 30_000])
def test_a_stream_that_is_cut_anywhere_is_read_and_acknowledged_as_paho_does(largest_piece):
    rng, stream, pieces = random.Random(largest_piece), b"", []
    for number in range(1, 101):
        payload = rng.randbytes(rng.choice([0, 1, 121, 122, 125, largest_piece]))
        topic = rng.choice([b"a/b", b"own/c", "küche".encode()])
        stream += publish(topic, payload, number, rng.randrange(2), rng.random() < 0.5)
        stream += rng.choice([b"", b"", b"", PINGRESP])
    while stream:
        size = rng.randint(1, largest_piece)
        pieces, stream = [*pieces, stream[:size]], stream[size:]
    heard, answers, failed = read(BulkClient, pieces)
    assert (len(heard), failed) == (100, False)
    assert (heard, answers, failed) == read(BoundedClient, pieces)


def test_a_huge_message_is_still_cut_and_the_next_one_is_whole():
    stream = publish(b"a", b"1") + publish(b"b", bytes(3 * 2**20), 2) + publish(b"c", b"3", 3)
    pieces = [stream[at : at + 30_000] for at in range(0, len(stream), 30_000)]
    (first, huge, last), _, _ = read(BulkClient, pieces)
    assert (first[1], last[1]) == (b"1", b"3")
    assert LARGEST_PACKET_BYTES - 100 < len(huge[1]) < 2 * LARGEST_PACKET_BYTES


@pytest.mark.parametrize(
    "garbled", [publish(b"\xff", b"1"), b"\x32\x03\x00\x09a", b"\x30\xff\xff\xff\xff\xff"]
)
def test_a_garbled_message_ends_the_connection_and_nothing_after_it_is_taken(garbled):
    heard, _, failed = read(BulkClient, [2 * publish(b"a", b"1") + garbled + publish(b"b", b"2")])
    assert ([each[0] for each in heard], failed) == (["a", "a"], True)
