"""The status report of a healthy site on which much is going on."""

from agent.common.contract.site import OfferScore, OfferScores, Problem, Window, moment
from agent.gateway.control.report import (
    ActivationReport,
    BrokerReport,
    ControllerReport,
    DeviceReport,
    ForecastReport,
    Report,
)
from tests.support.sites import MONDAY

SIX_ASSETS = ("grid", "boiler", "heat_pump", "pv", "battery", "ev")


def busy_report(assets):
    def at(hours):
        return moment(MONDAY + 3600 * hours)

    report = Report("online", "1.0", [], "home-17", "UTC", at(0), disk_free_mb=9000)
    values = {f"point_{number}_kw": 1234.5 for number in range(12)}
    for asset in assets:
        report.devices[f"{asset}_device"] = DeviceReport("up", values, "a", "b", at(0), None, None)
    report.broker = report.local_broker = BrokerReport("connected", "mqtt://broker:1883", 0)
    for series in ("home.load_kw", "boiler.draw_kw", *(f"{each}.power_kw" for each in assets)):
        report.forecasts[series] = ForecastReport(at(0), "good", "kW", [1.0, 2.0] * 96)
    for asset in set(assets) - {"grid", "pv"}:
        ways = enumerate(("reduce", "increase") * 3)
        report.windows[asset] = [
            Window(w, at(n), at(n + 1), 2, 2, 2, at(9), 0, 1.5) for n, w in ways
        ]
        report.controllers[asset] = ControllerReport("timer", "runs from 22:00 to 06:00", 0.9)
        report.offers[asset] = OfferScores(OfferScore(2140, 0.962, 0.97), OfferScore(0, None, None))
    report.activations = [
        ActivationReport(state, "boiler", "reduce", at(0), at(1), state, 1.0, True)
        for state in ("done", "done", "running", "scheduled")
    ]
    report.notes = [Problem("boiler", "a remark " * 10, "a remedy " * 20)] * 2
    return report
