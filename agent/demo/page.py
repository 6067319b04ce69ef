"""Builds the demo's page: its story, with the charts of the status page and of the sale."""

import numpy as np

from agent.common.report.charts import Axis, Line, chart, time_axis
from agent.common.report.formatting import Table, Verdict
from agent.common.report.markup import Html, opening, page, section, side_by_side, table, tag
from agent.demo import story as words
from agent.demo.devices import Tank
from agent.demo.sale import Sale
from agent.demo.story import Story
from agent.gateway.tools.page.sections import forecast_charts
from agent.gateway.tools.page.values import SiteView

ABOUT_FORECASTS = (
    "flexcast publishes these anew every quarter hour. "
    "Nine in ten values should fall inside the band. A shaded column is an offer."
)


def demo_page(story: Story, view: SiteView) -> str:
    """Return the page. `view` is what the running agent shows of the home."""
    offers = words.best_offers(story)
    parts = [
        opening(Verdict("From forecast to settlement", [story.home]), _scope(story), {}, []),
        section("learnt", story.learnt.title, "", _facts(story.learnt)),
        section("outlook", "Its next 48 hours", ABOUT_FORECASTS, forecast_charts(view)),
        section("offers", offers.title, offers.note, _facts(offers)),
    ]
    if sale := story.sale:
        events, settlement = words.sale_events(story, sale), words.describe_settlement(story, sale)
        comfort = tag("p", words.describe_comfort(sale))
        parts += [
            section("sale", events.title, "", _facts(events), _sale_charts(story, sale), comfort),
            section("settlement", "The delivery is settled", "", tag("p", settlement)),
        ]
    else:
        parts.append(tag("p", words.NOTHING_TO_SELL))
    return page(
        "demo", "a simulated home", "A simulated home", f"Times are in {story.zone}.", *parts
    )


def _scope(story: Story) -> str:
    issued = story.published.score.issued.astimezone(story.zone)
    return f"The forecasts and offers are those of {issued:%A %Y-%m-%d %H:%M}"


def _facts(content: Table) -> Html:
    """Return a table without its title and note, which its section shows."""
    return table(Table("", content.header, content.rows))


def _sale_charts(story: Story, sale: Sale) -> Html:
    first_s, last_s = words.shown_period(sale)
    x = time_axis(first_s, last_s, story.zone)
    states = [each for each in sale.states if first_s <= each.time_s < last_s]
    times, lengths, power_kw, top_c, bottom_c = np.array(states).T
    usual_kw = sale.usual_kw(times)

    def signal(y: Axis) -> Line:
        period = np.array([sale.delivery.start.timestamp(), sale.delivery.end.timestamp()])
        name, style = "relay keeps it off", "c2.inner"
        if sale.window.direction == "increase":
            name, style = "relay keeps it on", "c1.inner"
        return Line(name, style, period, np.full(2, y.low), np.full(2, y.high))

    kw, celsius = Axis.around(np.r_[0, power_kw, usual_kw]), Axis.around(np.r_[0, top_c])
    held = np.column_stack([times, times + lengths]).ravel()  # A power holds for its whole step.
    powers = [
        signal(kw),
        Line("forecast if left alone", "c0", times, usual_kw),
        Line("measured", "c3", held, power_kw.repeat(2)),
    ]
    temperatures = [
        signal(celsius),
        Line("warm enough at the top", "guide", times, np.full(len(times), Tank.TAP_C)),
        Line("bottom", "c4", times, bottom_c),
        Line("top, where the taps draw", "c3", times, top_c),
    ]
    return side_by_side(
        chart("The heater", "kW", powers, x, kw), chart("The tank", "°C", temperatures, x, celsius)
    )
