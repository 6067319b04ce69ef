// Follows a flexcast signal on a Shelly of the second generation or later. See docs/relays.md.

let TOPIC = "flexcast/v1/home-17/signal/boiler";
// The number of each output, or null if there is none. For SG Ready: null, 0 and 1.
let SUPPLY = 0; // Off during "reduce", and on otherwise.
let BLOCK = null; // On during "reduce", and off otherwise.
let BOOST = null; // On during "increase", and off otherwise.

let LONGEST_LEASE_S = 300;
let CLOCK_SLACK_S = 60;
let RETAINED_WITHIN_S = 10; // A broker hands over what it has retained this soon after connecting.
let PAUSE_S = 5; // The time in normal between blocked and boosted.

let outputs = [];
if (SUPPLY !== null) outputs.push({ id: SUPPLY, actsOn: "reduce", normal: true });
if (BLOCK !== null) outputs.push({ id: BLOCK, actsOn: "reduce", normal: false });
if (BOOST !== null) outputs.push({ id: BOOST, actsOn: "increase", normal: false });

// Times are seconds of uptime, which does not jump when the clock is set.
function uptime() {
  return Shelly.getComponentStatus("sys").uptime;
}

let connectedAt = uptime();
let pausedUntil = 0;
let lease = null;
let isApplied = false;

// Return the lease that a message gives, or null for normal. Throws on some garbled messages.
function readLease(message) {
  let signal = JSON.parse(message);
  let seconds = signal.lease_s;
  if (signal.state !== "reduce" && signal.state !== "increase") return null;
  if (typeof seconds !== "number" || seconds <= 0 || seconds > LONGEST_LEASE_S) return null;
  let clock = Shelly.getComponentStatus("sys").unixtime;
  let age = clock ? clock + seconds - Date.parse(signal.until) / 1000 : 0;
  if (!(age >= -CLOCK_SLACK_S && age < seconds)) return null; // This also refuses NaN.
  // A script cannot see the retain flag, but a retained message is older than the connection.
  if (uptime() - connectedAt < (clock ? age : RETAINED_WITHIN_S)) return null;
  return { state: signal.state, endsAt: uptime() + seconds - Math.max(age, 0) };
}

function onMessage(topic, message) {
  try {
    lease = readLease(message);
  } catch (error) {
    lease = null;
  }
  isApplied = false;
}

// Return whether the Shelly's own protection has switched this output off, which must stand.
function hasTripped(status) {
  return !status.output && status.errors !== undefined && status.errors.length > 0;
}

// Only this switches, once a second: a sixth call in progress would stop the script.
function applyLease() {
  let now = uptime();
  if (lease !== null && now >= lease.endsAt) {
    lease = null;
    isApplied = false;
  }
  if (isApplied || now < pausedUntil) return;
  let acting = [];
  for (let i = 0; i < outputs.length; i++) {
    let output = outputs[i];
    let status = Shelly.getComponentStatus("switch", output.id);
    if (hasTripped(status)) continue;
    if (lease !== null && lease.state === output.actsOn) {
      acting.push(output);
    } else if (status.output !== output.normal) {
      Shelly.call("Switch.Set", { id: output.id, on: output.normal });
      pausedUntil = now + PAUSE_S;
    }
  }
  if (now < pausedUntil) return;
  // The firmware's own timer switches back, even if this script has stopped by then.
  for (let i = 0; i < acting.length; i++) {
    let seconds = lease.endsAt - now;
    Shelly.call("Switch.Set", { id: acting[i].id, on: !acting[i].normal, toggle_after: seconds });
  }
  isApplied = true;
}

// After a power cut, the outputs are normal before any script runs.
for (let i = 0; i < outputs.length; i++) {
  let state = outputs[i].normal ? "on" : "off";
  if (Shelly.getComponentConfig("switch", outputs[i].id).initial_state !== state) {
    Shelly.call("Switch.SetConfig", { id: outputs[i].id, config: { initial_state: state } });
  }
}
Timer.set(1000, true, applyLease);
MQTT.setConnectHandler(function () {
  connectedAt = uptime();
});
MQTT.subscribe(TOPIC, onMessage);
