# A board with two relays on a heat pump's SG Ready contacts. See docs/relays.md.

substitutions:
  signal_topic: flexcast/v1/home-17/signal/pump
  block_pin: GPIO16
  boost_pin: GPIO17

packages:
  flexcast: !include esphome.yaml

esphome:
  name: pump-relay

esp32:
  board: esp32dev

wifi:
  ssid: your-network
  password: your-password

mqtt:
  broker: broker.local
  # The relay only listens, so it needs no right to publish.
  topic_prefix: null
  discovery: false
  discover_ip: false

# With a clock, the relay can tell that a message has expired.
time:
  - platform: sntp
