"""Register maps of SunSpec devices. Offsets count from a model's id."""

from tests.support.modbus import float_words, registers, text_words


def model(number, length, fields):
    words = [number, length] + [0] * length
    for offset, value in fields.items():
        given = value if isinstance(value, list) else [value & 0xFFFF]
        words[offset : offset + len(given)] = given
    return words


def common(maker, product="", role=""):
    return model(1, 65, {2: text_words(maker), 18: text_words(product), 34: text_words(role)})


def inverter(raw, exponent=0, dc_watts=0, state=4):
    return model(103, 50, {14: raw, 15: exponent, 24: [0xBC, 0x614E], 31: dc_watts, 38: state})


def float_inverter(watts):
    return model(113, 60, {22: float_words(watts), 32: float_words(12_345_678), 48: 4})


def meter(watts):
    return model(203, 105, {18: watts, 38: [0, 4000], 46: [0, 9000]})


def float_meter(watts):
    return model(213, 124, {28: float_words(watts), 60: float_words(4000), 68: float_words(9000)})


def strings(watts_by_label):
    fields = {8: len(watts_by_label)}
    for number, (label, watts) in enumerate(watts_by_label.items()):
        fields |= {11 + 20 * number: text_words(label), 21 + 20 * number: watts}
    return model(160, 8 + 20 * len(watts_by_label), fields)


def storage(soc_pct, state=4):
    return model(124, 24, {8: round(100 * soc_pct), 11: state, 22: -2})


def chain(*models, base=40000):
    return registers({base: [0x5375, 0x6E53, *(word for each in models for word in each), 0xFFFF]})


def solaredge():
    battery = {0xE142: 9700, 0xE174: -2500, 0xE184: 61.5}
    return chain(
        common("SolarEdge"),
        inverter(3400, dc_watts=3500),
        *(common("WattNode", role="Production"), meter(3400)),
        *(common("WattNode", role="Export+Import"), meter(1200)),
    ) | registers({at: float_words(value, low_first=True) for at, value in battery.items()})


def fronius():
    modules = strings({"MPPT 1": 3000, "MPPT 2": 1000, "StCha 3": 1500, "StDisCha 4": 0})
    return chain(common("Fronius"), float_inverter(2400), modules, storage(65.5))


def kostal(low_first=True):
    battery = model(802, 62, {11: 80, 47: 700})
    own = registers({5: [int(not low_first)], 252: float_words(-300, low_first)})
    return chain(common("KOSTAL"), inverter(2000), float_inverter(2000), battery) | own
