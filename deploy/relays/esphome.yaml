# An ESPHome package that follows a flexcast signal. esphome-example.yaml shows how to include it,
# and docs/relays.md how to wire it.

substitutions:
  block_inverted: "false"
  boost_inverted: "false"

# Both are off after every start. They are internal, so that only a lease can switch them.
# The interlock makes a change between blocked and boosted pass through normal.
switch:
  - platform: gpio
    id: flexcast_block
    pin:
      number: ${block_pin}
      inverted: ${block_inverted}
    restore_mode: ALWAYS_OFF
    interlock: &contacts [flexcast_block, flexcast_boost]
    interlock_wait_time: 5s
  - platform: gpio
    id: flexcast_boost
    pin:
      number: ${boost_pin}
      inverted: ${boost_inverted}
    restore_mode: ALWAYS_OFF
    interlock: *contacts
    interlock_wait_time: 5s

globals:
  - id: flexcast_connected_ms
    type: uint32_t

script:
  # A lease of 0 seconds is normal. Each call ends the one before it, and so restarts the timer.
  - id: flexcast_follow
    mode: restart
    parameters:
      is_reduce: bool
      seconds: int
    then:
      - if:
          condition:
            lambda: return seconds > 0;
          then:
            - if:
                condition:
                  lambda: return is_reduce;
                # Turning the other one off also cancels its wait for the interlock.
                then:
                  - switch.turn_on: flexcast_block
                  - switch.turn_off: flexcast_boost
                else:
                  - switch.turn_on: flexcast_boost
                  - switch.turn_off: flexcast_block
            - delay: !lambda return seconds * 1000;
      - switch.turn_off: flexcast_block
      - switch.turn_off: flexcast_boost

mqtt:
  # The broker then keeps no message for a relay that is away.
  clean_session: true
  on_connect:
    - lambda: id(flexcast_connected_ms) = millis();
  # Unlike on_json_message, this also runs for a message that is not JSON.
  on_message:
    - topic: ${signal_topic}
      then:
        - lambda: |-
            JsonDocument message = json::parse_json(x);
            const std::string state = message["state"] | "";
            const int lease_s = message["lease_s"] | 0;
            std::string text = message["until"] | "";

            // ESPTime reads "2027-01-04 17:03:00", and the signal has "2027-01-04T17:03:00Z".
            ESPTime until{};
            bool is_valid = text.size() == 20 && text[19] == 'Z';
            is_valid = is_valid && ESPTime::strptime(text.replace(10, 1, " ").c_str(), 19, until);
            is_valid = is_valid && (state == "reduce" || state == "increase");
            is_valid = is_valid && lease_s > 0 && lease_s <= 300;
            until.recalc_timestamp_utc(false);

            // A clock that shows a time before 2020 has not been set.
            const int64_t now = ::time(nullptr);
            const bool has_clock = now > 1577836800;
            const int64_t age_s = has_clock ? now + lease_s - until.timestamp : 0;
            is_valid = is_valid && age_s >= -60 && age_s < lease_s;

            // The retain flag cannot be seen here, but a retained message is older than the connection.
            const int64_t connected_s = (millis() - id(flexcast_connected_ms)) / 1000;
            is_valid = is_valid && connected_s >= (has_clock ? age_s : 10);

            const int seconds = is_valid ? lease_s - std::max<int64_t>(age_s, 0) : 0;
            id(flexcast_follow).execute(state == "reduce", seconds);
