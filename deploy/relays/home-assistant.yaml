blueprint:
  name: Follow a flexcast signal
  description: >-
    Switches a heater's supply or a heat pump's SG Ready contacts for as long as flexcast renews
    its lease, and back to normal otherwise. Give each relay a timer of its own too, since nothing
    switches back while Home Assistant is stopped. See flexcast's docs/relays.md.
  domain: automation
  homeassistant:
    min_version: 2024.10.0
  input:
    topic:
      name: Signal topic
      description: For example flexcast/v1/home-17/signal/boiler
      selector:
        text:
    supply:
      name: Supply
      description: Off during "reduce", and on otherwise.
      default: []
      selector: &switches
        entity:
          multiple: true
          filter:
            domain: [switch, input_boolean]
    block:
      name: Block contact
      description: On during "reduce", and off otherwise. This is SG Ready's contact 1.
      default: []
      selector: *switches
    boost:
      name: Boost contact
      description: On during "increase", and off otherwise. This is SG Ready's contact 2.
      default: []
      selector: *switches

# Each signal ends the run before it, and so restarts the timer.
mode: restart

triggers:
  - trigger: mqtt
    topic: !input topic
    id: signal
  # After each of these, a switch may still be as a lease left it.
  - trigger: homeassistant
    event: start
  - trigger: event
    event_type: automation_reloaded
  - trigger: state
    entity_id: !input supply
    from: &away [unavailable, unknown]
  - trigger: state
    entity_id: !input block
    from: *away
  - trigger: state
    entity_id: !input boost
    from: *away

conditions:
  # Only a signal may end a lease that is running.
  - "{{ trigger.id == 'signal' or not state_attr(this.entity_id, 'current') }}"

variables:
  supply: !input supply
  block: !input block
  boost: !input boost
  # A signal from before this automation started was retained by the broker. One from the future
  # shows that a clock is wrong.
  lease: >-
    {% set message = trigger.payload_json if trigger is defined
       and trigger.payload_json is defined and trigger.payload_json is mapping else {} %}
    {% set seconds, time = message.get('lease_s'), now().timestamp() %}
    {% set until = as_timestamp(message.get('until') | string, 0) %}
    {% if message.get('state') in ['reduce', 'increase'] and seconds is number and 0 < seconds <= 300
       and time < until and as_timestamp(this.last_changed) - 1 < until - seconds <= time + 60 %}
      {{ {'state': message.state, 'end': [until, time + seconds] | min} }}
    {% else %}
      {{ {'state': 'normal', 'end': 0} }}
    {% endif %}
  other_contacts: "{{ boost if lease.state == 'reduce' else block }}"
  is_other_side_normal: >-
    {{ other_contacts | reject('is_state', 'off') | list == []
       and (lease.state == 'reduce' or supply | select('is_state', 'off') | list == []) }}

actions:
  - alias: Pass through normal between blocked and boosted
    if: "{{ lease.state != 'normal' and not is_other_side_normal }}"
    then:
      - &normal
        sequence:
          - repeat:
              for_each: "{{ block + boost }}"
              # One switch that fails must not stop the timer, or keep the others from going back.
              sequence: &turn_off
                - action: homeassistant.turn_off
                  target: {entity_id: "{{ repeat.item }}"}
                  continue_on_error: true
          - repeat:
              for_each: "{{ supply }}"
              sequence: &turn_on
                - action: homeassistant.turn_on
                  target: {entity_id: "{{ repeat.item }}"}
                  continue_on_error: true
      - delay: 5
  - alias: Follow the lease, unless the other contact may still be closed
    if: "{{ now().timestamp() < lease.end and other_contacts | reject('is_state', 'off') | list == [] }}"
    then:
      - repeat:
          for_each: "{{ block if lease.state == 'reduce' else boost }}"
          sequence: *turn_on
      - repeat:
          for_each: "{{ supply if lease.state == 'reduce' else [] }}"
          sequence: *turn_off
      - delay: "{{ [lease.end - now().timestamp(), 0] | max }}"
  - *normal
