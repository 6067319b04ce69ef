"""Runs Home Assistant with only MQTT and automations, under Home Assistant's own Python.

The arguments are its folder and the broker's port. It prints each change of a state, and takes
actions to call on its standard input, both as lines of JSON. It stops when that input ends.
"""

import asyncio
import json
import logging
import sys
import time

from homeassistant import auth, bootstrap, config, config_entries, core, core_config, loader
from homeassistant.components.http.config import async_get_and_load_store
from homeassistant.setup import async_setup_component


def report(event):
    if state := event.data["new_state"]:
        print(json.dumps([time.time(), state.entity_id, state.state]), flush=True)


async def start(folder, port):
    # The `hass` command would also load the frontend, analytics and much else.
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    settings = await config.async_hass_config_yaml(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, settings)
    await bootstrap.async_load_base_functionality(hass)
    await core_config.async_process_ha_core_config(hass, settings["homeassistant"])
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    hass.bus.async_listen("state_changed", core.callback(report))
    for domain in settings:
        assert await async_setup_component(hass, domain, settings), domain
    # Unless the address is confirmed, Home Assistant gives it up after five minutes.
    await (await async_get_and_load_store(hass)).async_promote_pending()
    flow = await hass.config_entries.flow.async_init("mqtt", context={"source": "user"})
    other = {"set_client_cert": False, "set_ca_cert": "off", "transport": "tcp"}
    broker = {"broker": "127.0.0.1", "port": port, "other_settings": other}
    result = await hass.config_entries.flow.async_configure(flow["flow_id"], broker)
    assert result["type"] == "create_entry", result
    await hass.async_start()
    return hass


async def main():
    logging.basicConfig(level=logging.WARNING)
    hass = await start(sys.argv[1], int(sys.argv[2]))
    while line := await asyncio.to_thread(sys.stdin.readline):
        action, data = json.loads(line)
        await hass.services.async_call(*action.split("."), data, blocking=True)
    await hass.async_stop()


if __name__ == "__main__":
    asyncio.run(main())
