"""One home's three days as portals and loggers write them, around each change of the clocks."""

# ruff: noqa: E501 (a header or a row reads best on one line)

import io
import json
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

from tests.support.piped import done

ZONE = ZoneInfo("Europe/Vienna")
# The first of the three days. In June, each could be a month as well.
SEASONS = {"spring": (2024, 3, 30), "june": (2024, 6, 3), "autumn": (2024, 10, 26)}
MONTHS_FR = {3: "mars", 4: "avr.", 6: "juin", 10: "oct."}
MONTHS_DE = {3: "Mär", 4: "Apr", 6: "Jun", 10: "Okt"}


class Quarter(NamedTuple):
    start: datetime
    end: datetime
    kwh: float
    sold: float
    before: float  # the counter at its start

    @property
    def is_day(self):
        return 7 <= self.start.hour < 22


def quarters(season):
    first = datetime(*SEASONS[season], tzinfo=ZONE)
    edges = range(int(first.timestamp()), int((first + timedelta(days=3)).timestamp()) + 1, 900)
    times = [datetime.fromtimestamp(each, ZONE) for each in edges]
    kwh, sold = np.random.default_rng(1).integers(20, 1500, (2, len(times) - 1)) / 1000
    counter = 9876.5 + np.cumsum(kwh) - kwh
    return [Quarter(*each) for each in zip(times, times[1:], kwh, sold, counter, strict=False)]


def comma(value):
    return f"{value:.3f}".replace(".", ",")


def each(header, line, order=lambda rows: rows):
    return lambda qs: "\n".join([header, *order([line(q) for q in qs]), ""])


def newest_first(rows):
    return rows[::-1]


def on_the_wall(q, **length):
    """An end that is worked out on the local clock, whatever the clocks do."""
    return q.start.replace(tzinfo=None) + timedelta(**length)


def registers(qs):
    rows = [
        "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN;Register;Volume;Eenheid;Status"
    ]
    for q in sorted(qs, key=lambda q: q.start.replace(tzinfo=None)):
        times = f'{q.start:%d-%m-%Y;%H:%M:%S};{q.end:%d-%m-%Y;%H:%M:%S};="541400000000000001"'
        tariff, status = "Dag" if q.is_day else "Nacht", "Geschat" if q.kwh > 1 else "Uitgelezen"
        rows.append(f"{times};Afname {tariff};{comma(q.kwh)};kWh;{status}")
        rows.append(f"{times};Injectie {tariff};{comma(q.sold)};kWh;{status}")
    return "\r\n".join(rows)


def tariff_counters(qs):
    rows = ["time,Import T1 kWh,Import T2 kWh,Export T1 kWh,Export T2 kWh,L1 max W"]
    counters = [5000.0, 4000.0]
    for q in qs:
        rows.append(
            f"{q.start:%Y-%m-%d %H:%M},{counters[0]:.3f},{counters[1]:.3f},70.000,0.000,900"
        )
        counters[q.is_day] += q.kwh
    return "\n".join([*rows, f"{q.end:%Y-%m-%d %H:%M},{counters[0]:.3f},{counters[1]:.3f},70,0,9"])


def counter(header, line):
    def write(qs):
        readings = [(q.start, q.before) for q in qs] + [(qs[-1].end, qs[-1].before + qs[-1].kwh)]
        return "\n".join([header, *(line(*reading) for reading in readings)])

    return write


def side_by_side(qs):
    rows = ["Meter;;;Meter;;", "kWh;;;kWh;;", "DATE_FROM;DATE_TO;VALUE;DATE_FROM;DATE_TO;VALUE"]
    for n, q in enumerate(qs):
        day = qs[0].start + timedelta(days=n)
        left = f"{day:%d.%m.%Y} 00:00;{day:%d.%m.%Y} 23:59;12,5" if n < 3 else ";;"
        last = on_the_wall(q, minutes=14)
        rows.append(f"{left};{q.start:%d.%m.%Y %H:%M};{last:%d.%m.%Y %H:%M};{comma(q.kwh)}")
    return "\n".join(rows)


def with_daily_totals(qs):
    rows = ["BeginDate;EndDate;Netztarif;Unit"]
    for q in qs:
        if q.start.hour == q.start.minute == 0:
            rows.append(f"{q.start:%F %T};{on_the_wall(q, days=1):%F %T};70,1;kWh")
        rows.append(f"{q.start:%F %T};{q.end:%F %T};{comma(q.kwh)};kWh")
    return "\n".join(rows)


def workbook(header, cells):
    def write(qs):
        book, data = openpyxl.Workbook(), io.BytesIO()
        book.active.append(["Made on", datetime.fromisoformat("2024-12-01")])
        sheet = book.create_sheet("Data")
        for row in (["Lastprofil"], [], header, *map(cells, qs), ["Summe", None, 999]):
            sheet.append(row)
        book.save(data)
        return data.getvalue()

    return write


def naive(time):
    return time.replace(tzinfo=None)


def until_24(q):
    return f"{q.start:%d.%m.%Y};{q.end:%H:%M}".replace(";00:00", ";24:00")


SHAPES = {
    "plain": each("time,power_kw", lambda q: f"{q.start.isoformat()},{4 * q.kwh:.3f}"),
    "from and to": each(
        "Datum von;Datum bis;Energiemenge in kWh;Ersatzwert",
        lambda q: f"{q.start:%d.%m.%Y %H:%M};{q.end:%d.%m.%Y %H:%M};{comma(q.kwh)};",
    ),
    "energy beside power": each(
        "Datum;kWh;kW;Status",
        lambda q: f"{q.start:%d.%m.%Y %H:%M};{comma(q.kwh)};{comma(4 * q.kwh)};VALID",
    ),
    "period in the titles": each(
        "Kunde;1234567890\nBeginn;01.01.2024\nEnde;31.12.2024\n\nDatum;Zeit;kWh;Status",
        lambda q: f"{q.start:%d.%m.%Y;%H:%M:%S};{comma(q.kwh)};gültig",
    ),
    "unit in the titles, ends": each(
        "Identifiant PRM;Date de debut;Date de fin;Unite\n01234567890123;01/01/2024;31/12/2024;W\n"
        "Horodate;Valeur",
        lambda q: f"{q.end.isoformat()};{4000 * q.kwh:.0f}",
    ),
    "period in each row": each(
        "Identifiant PRM;Date de début;Date de fin;Grandeur métier;Unité;Horodate;Valeur;Pas",
        lambda q: (
            f"0123;2024-01-01 00:00:00;2025-01-01 00:00:00;CONS;W;{q.end:%F %T};{4000 * q.kwh:.0f};PT15M"
        ),
    ),
    "value first": each(
        " Consumption (kwh), Estimated Cost (p), Start, End",
        lambda q: f"{q.kwh}, 4.21, {q.start.isoformat()}, {q.end.isoformat()}",
    ),
    "unit in the register, newest first": each(
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
        lambda q: (
            f"10000000001,0031,{4 * q.sold:.3f},Active Export Interval (kW),{q.end:%d-%m-%Y %H:%M}\n"
            f"10000000001,0031,{4 * q.kwh:.3f},Active Import Interval (kW),{q.end:%d-%m-%Y %H:%M}"
        ),
        newest_first,
    ),
    "inclusive ends": each(
        'Name,A CUSTOMER\nAddress,"1 W MAIN ST, TOWN"\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES',
        lambda q: (
            f"Electric usage,{q.start:%F,%H:%M},{on_the_wall(q, minutes=14):%H:%M},{q.kwh},kWh,$0.05,"
        ),
    ),
    "American": each(
        "Date,Start Time,Duration,Consumption (kWh),Generation (kWh)",
        lambda q: f"{q.start:%-m/%-d/%Y,%-I:%M %p},15,{q.kwh},{q.sold}",
    ),
    "camel case": each(
        "from,to,cost,unitPrice,consumption,consumptionUnit",
        lambda q: (
            f"{q.start.isoformat('T', 'milliseconds')},{q.end.isoformat()},0.3,0.2,{q.kwh},kWh"
        ),
    ),
    "a column for each tariff": each(
        "datum_tijd;levering_normaal (kWh);levering_laag (kWh);teruglevering_normaal (kWh);buitentemperatuur",
        lambda q: (
            f"{q.end:%d-%m-%Y %H:%M:%S %z};{';' * (not q.is_day)}{comma(q.kwh)}{';' * q.is_day};0,1;7,5"
        ),
    ),
    "a column for each phase": each(
        "timestamp,a_energy_wh,b_energy_wh,c_energy_wh,a_ret_energy_wh,a_max_voltage",
        lambda q: f"{q.start.timestamp():.0f},{1000 * q.kwh - 15:.0f},10,5,3,231.5",
    ),
    "registers, interleaved": registers,
    "OBIS codes": each(
        "Zeitstempel;Obiscode;Wert (kWh)",
        lambda q: f"{q.end:%d.%m.%Y %H:%M};2.8.0;{q.sold}\n{q.end:%d.%m.%Y %H:%M};1.8.0;{q.kwh}",
    ),
    "counters by tariff": tariff_counters,
    "counter with thousands": counter(
        "Zeit;Zählerstand [kWh]",
        lambda t, kwh: f"{t:%d.%m.%y %H:%M};" + f"{kwh:,.3f}".translate(str.maketrans(",.", ".,")),
    ),
    "counter in Wh": counter(
        "date\tenergy_wh", lambda t, kwh: f"{t:%Y/%m/%d %H:%M}\t{1000 * kwh:.0f}"
    ),
    "energy beside its counter": each(
        "Start;Ende;Zählerstand (kWh) - Verbrauch;Verbrauch (kWh)",
        lambda q: (
            f" {q.start:%d.%m.%Y %T}; {q.end:%d.%m.%Y %T};{comma(q.before + q.kwh)};{comma(q.kwh)}"
        ),
    ),
    "side by side": side_by_side,
    "daily totals among the rows": with_daily_totals,
    "24:00": each("Datum;Uhrzeit;Bezug kWh", lambda q: f"{until_24(q)};{comma(q.kwh)}"),
    "ends on the wall clock": each(
        "Ende;Verbrauch in Wh",
        lambda q: f"{on_the_wall(q, minutes=15):%d.%m.%Y %H:%M};{1000 * q.kwh:.0f}",
    ),
    "a span in one cell": each(
        '"MTU (CET/CEST)","Load [MW]"',
        lambda q: f'"{q.start:%d.%m.%Y %H:%M} - {q.end:%d.%m.%Y %H:%M}","{q.kwh / 250:.6f}"',
    ),
    "a span of the day": each(
        "Tag;Uhrzeit;Verbrauch (kWh)",
        lambda q: f"{q.start:%a %d.%m.%Y;%H:%M}-{q.end:%H:%M};{q.kwh}",
    ),
    "French months": each(
        "HEURE DE DÉBUT;PUISSANCE (W)",
        lambda q: (
            f"{q.start.day} {MONTHS_FR[q.start.month]} {q.start:%Y %Hh%M};"
            + f"{4000 * q.kwh:,.0f}".replace(",", "\u202f")
        ),
    ),
    "German months, thousands": each(
        "Zeit;Leistung [W]",
        lambda q: (
            f"{q.start.day}. {MONTHS_DE[q.start.month]} {q.start:%Y, %H:%M} Uhr;"
            + f"{4000 * q.kwh:,.0f}".replace(",", ".")
        ),
    ),
    "English months, thousands": each(
        "When,Watts", lambda q: f'"{q.start:%b %-d, %Y %I:%M:%S %p}","{4000 * q.kwh:,.0f}"'
    ),
    "units in the cells": each(
        "Time,House",
        lambda q: (
            f"{q.start:%F %T %Z},"
            + (f"{4 * q.kwh:.3f} kW" if q.kwh > 0.25 else f"{4000 * q.kwh:.0f} W")
        ),
    ),
    "milliseconds": each("ts,powerKw", lambda q: f"{q.start.timestamp():.0f}000,{4 * q.kwh:.3f}"),
    "compact, apart": each("date,time,kwh", lambda q: f"{q.start:%Y%m%d,%H%M},{q.kwh}"),
    "an inverter's portal": each(
        "Datum und Uhrzeit,Verbrauch,Energie vom Netz bezogen,Energie ins Netz eingespeist\n[dd.MM.yyyy HH:mm],[Wh],[Wh],[Wh]",
        lambda q: f"{q.start:%d.%m.%Y %R},2000,{1000 * q.kwh:.0f},{1000 * q.sold:.0f}",
    ),
    "compact": each("zeit|kwh", lambda q: f"{q.start:%Y%m%d%H%M}|{q.kwh}"),
    "UTC beside local time": each(
        "Local time,Time (UTC),kWh",
        lambda q: f"{q.start:%F %R},{q.start.astimezone(UTC):%F %R},{q.kwh}",
    ),
    "spaces": each("date time energy_kwh", lambda q: f"{q.start:%F %R}   {q.kwh}"),
    "a row of units": each(
        "Zeit\tBezug\n\t[kWh]", lambda q: f"{q.start:%d.%m.%Y %R}\t{comma(q.kwh)}"
    ),
    "twice over": each(
        "Datum;kWh", lambda q: f"{q.start:%d.%m.%Y %R};{q.kwh}", lambda r: [*r, "Datum;kWh", *r]
    ),
    "each row twice": each("Datum;kWh", lambda q: f"{q.start:%d.%m.%Y %R};{q.kwh}\n" * 2),
    "a late logger": each(
        "timestamp,energy_kwh", lambda q: f"{q.start:%F %R}:0{round(q.kwh * 1000) % 4},{q.kwh}"
    ),
    "workbook": workbook(["Zeitpunkt", "Status", "kWh"], lambda q: [naive(q.start), "ok", q.kwh]),
    "workbook, date and time apart": workbook(
        ["Datum", "Von", "Verbrauch [kWh]"],
        lambda q: [q.start.date(), naive(q.start).time(), q.kwh],
    ),
    "serial days beside a clock": each(
        "Date,Time,Consumption (kWh)",
        lambda q: f"{q.start.toordinal() - 693594},{q.start:%H:%M},{q.kwh}",
    ),
    "meters' numbers under foreign headers": each(
        "Mittauspiste;Tuote;Yksikkö;Alkuaika;Määrä",
        lambda q: f"643007574000000000;8716867000030;kWh;{q.start.isoformat()};{comma(q.kwh)}",
    ),
    "serial days": each(
        "Date;kWh",
        lambda q: f"{naive(q.start).replace(tzinfo=UTC).timestamp() / 86400 + 25569:.8f};{q.kwh}",
    ),
}


def converted(data, *flags):
    result = done("convert", "-", "--json", "--timezone", ZONE, *flags, input=data)
    return json.loads(result.stdout)


@pytest.mark.parametrize("season", SEASONS)
@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_same_quarter_hours(shape, season):
    truth = quarters(season)
    found = converted(SHAPES[shape](truth))
    assert found["time"] == [q.start.isoformat() for q in truth]
    assert found["power_kw"] == pytest.approx([4 * q.kwh for q in truth], abs=1e-6)


@pytest.mark.parametrize("season", ["spring", "june"])
@pytest.mark.parametrize(
    "slot",
    [
        lambda n, start, end: f"{start:%H:%M}-{end:%H:%M}",
        lambda n, start, end: f"{start:%H:%M}",
        lambda n, start, end: f"{end:%-H:%M}",
        lambda n, start, end: f"Q{n + 1}",
    ],
)
def test_a_row_for_each_day(slot, season):
    truth, midnight = quarters(season), datetime(2024, 1, 1, tzinfo=UTC)
    edges = [midnight + timedelta(minutes=15 * n) for n in range(97)]
    rows = {"Day": [slot(n, *edges[n : n + 2]) for n in range(96)]}
    for q in truth:
        cells = rows.setdefault(f"{q.start:%d/%m/%Y}", [""] * 96)
        cells[4 * q.start.hour + q.start.minute // 15] = comma(q.kwh)
    lines = [
        ";".join([day, *cells, "99" if day != "Day" else "Total kWh"])
        for day, cells in rows.items()
    ]
    found = converted("\n".join(lines))
    assert found["time"] == [q.start.isoformat() for q in truth]
    assert found["power_kw"] == pytest.approx([4 * q.kwh for q in truth])


def test_export_is_left_apart_and_can_be_chosen():
    truth = quarters("autumn")
    assert "import only" in converted(registers(truth))["read"]["notes"][-1]
    for name in ("export", "injectie"):
        found = converted(registers(truth), "--column", name)
        assert found["power_kw"] == pytest.approx([4 * q.sold for q in truth])
