// A stand-in for as much of a Shelly's script interface as the relay script uses.

const device = {
  uptime: 100,
  bootedAt: null, // The Unix time at uptime 0, or null while the clock is not set.
  switches: [0, 1].map(() => ({ output: false, initial_state: "restore_last", flipsAt: null })),
  calls: [],
  timers: [],
  subscriptions: {},

  // Let time pass, and return the outputs after each second, as in "10".
  run(seconds) {
    const seen = [];
    for (let n = 0; n < seconds; n++) {
      this.uptime++;
      for (const each of this.switches) {
        if (each.flipsAt !== null && this.uptime >= each.flipsAt) {
          Object.assign(each, { output: !each.output, flipsAt: null });
        }
      }
      this.finishCalls();
      this.timers.forEach((callback) => callback());
      this.finishCalls();
      seen.push(this.switches.map((each) => Number(each.output)).join(""));
    }
    return seen;
  },

  finishCalls() {
    for (const [method, { id, on, toggle_after, config }] of this.calls.splice(0)) {
      const flipsAt = toggle_after === undefined ? null : this.uptime + toggle_after;
      const change = { "Switch.Set": { output: on, flipsAt }, "Switch.SetConfig": config }[method];
      if (!change || toggle_after <= 0) throw new Error("Bad call of " + method);
      Object.assign(this.switches[id], change);
    }
  },
};

const Shelly = {
  call(method, parameters) {
    if (device.calls.push([method, parameters]) > 5) throw new Error("Too many calls in progress");
  },
  getComponentStatus(type, id) {
    const { uptime, bootedAt } = device;
    if (type === "sys") return { uptime, unixtime: bootedAt === null ? null : bootedAt + uptime };
    return { output: device.switches[id].output, errors: device.switches[id].errors };
  },
  getComponentConfig: (type, id) => ({ initial_state: device.switches[id].initial_state }),
};

const Timer = {
  set(periodMs, repeats, callback) {
    if (periodMs !== 1000 || !repeats) throw new Error("The stand-in has no such timer");
    device.timers.push(callback);
  },
};

const MQTT = {
  subscribe: (topic, callback) => (device.subscriptions[topic] = callback),
  setConnectHandler: (callback) => (device.onConnect = callback),
};
