"""Recognises the words and units of headers, mainly in English, German, Dutch and French."""

import re
import unicodedata
from functools import lru_cache

# These factors convert to kW or kWh.
POWERS = {"W": 1e-3, "kW": 1.0, "MW": 1e3}
ENERGIES = {"Wh": 1e-3, "kWh": 1.0, "MWh": 1e3}
FACTORS = POWERS | ENERGIES
UNITS = {unit.lower(): unit for unit in FACTORS}


@lru_cache(maxsize=4096)
def fold(text: str) -> str:
    """Return the text as lower-case words without accents. OBIS codes keep their dots."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", text))
    text = re.sub(
        r"\bA ?\+|\+A\b", " import ", re.sub(r"\bA ?-(?![ \w])|(?<![\w])-A\b", " export ", text)
    )
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text.casefold()))
    return " ".join(re.findall(r"\d+(?:\.\d+)+|[^\W_]+|[€$£%°]", plain))


class Words:
    """Matches whole words of a folded text. A star stands for the rest of a compound word."""

    def __init__(self, words: str) -> None:
        choices = "|".join(words.replace("*", r"\w*").replace("_", " ").split(","))
        self._pattern = re.compile(rf"(?<!\S)(?:{choices})(?!\S)")

    def __call__(self, text: str) -> bool:
        return bool(self._pattern.search(fold(text)))

    def remove(self, text: str) -> str:
        return " ".join(self._pattern.sub("", fold(text)).split())


TIME = Words(
    "*time*,*date*,*datum*,*zeit*,*tijd*,horodat*,heure,jour,day,tag,dag,ts,unix*,epoch,utc,"
    "last_changed,last_updated,start*,end*,from,to,period*,interval*,fecha,data,giorno"
)
START = Words("start*,*start,begin*,*beginn,from,von,ab,van,vanaf,debut,du,anfang,fra,inizio")
END = Words(
    "end,ends,ending,end(date|time|datum|uhrzeit|zeit)*,*ende,to,until,till?,bis,tot,eind*,fin,au,stop"
)
HOUR = Words("hours?,stunde,uur,heure,hora,ora")
ZONE = Words("offset,zone,timezone,tz,zeitzone,tijdzone,fuseau")
CHANGE = Words("last_changed,last_updated,last_reported")
UNIT = Words("units?,uom,*einheit,eenheid,unite,unidad")
REGISTER = Words(
    "name,device,gerat,apparaat,measurement,field,topic,metric,variable,parameter,"
    "register*,registre,entity*,obis*,sensor,channel,kanal,kanaal,canal,direction,*richtung,"
    "*richting,sens,series,statistic*,read_type,telwerk,zahlwerk,grandeur*"
)
KIND = Words("type?,category,art,soort")
IDENTITY = Words(
    "id,ean*,mprn,mpan,prm,pdl,nmi,cups,serial,*nummer,number,no,nr,account,customer,postcode,"
    "zae?hlpunkt*,anlage"
)
TOTAL = Words("totals?,totaal,totale,*summe,gesamt*,sum,som,subtotal,einheitstarif,all")

EXPORT = Words(
    "export*,*einspeis*,eingespeist*,*uberschuss*,*ueberschuss*,ruckspeis*,rue?cklieferung,inject*,terug*,"
    r"return*,ret,feed_?in,to_grid,sold,2\.[89]\.\d,2\.29\.\d"
)
PRODUCTION = Words("produc*,generat*,*erzeug*,*ertrag,opwek*,yield,solar,pv")
_FROM_GRID = (
    "import*,(?!rest)*bezug*,bezogen*,offtake,afname,levering,soutir*,prelev*,from_grid,purchased,"
    r"1\.[89]\.\d,1\.29\.\d"
)
FROM_GRID = Words(_FROM_GRID)
IMPORT = Words(f"{_FROM_GRID},rest*bezug,consum*,consomm*,conso,*verbrauch*,*verbruik*,usage")
VALUE = Words(
    "values?,*wert,waarde,valeur,volume,state,power,*leistung,vermogen,puissance,energ*,load,"
    "*menge,quantity,reading,demand"
)
COUNTER = Words(
    "counter,cumul*,kumul*,*zae?hlerstand*,*meterstand*,stand,index,meter_readings?,today,daily,"
    "heute,lifetime"
)
TARIFF = Words(
    r"day,night,dag,nacht,tag,jour,nuit,t[1-4],tarif+_?[1-4],tarief_?[1-4],ht,nt,hp,hc,hochtarif,"
    r"niedertarif,normaal,laag,dal,piek,hoog,normal,low,high,(off|on|mid)_?peak,peak,shoulder,"
    r"heures_(pleines|creuses),tariff?,tarief,[12]\.8\.[1-4]"
)
PHASE = Words("l[123],(phase|fase)_?[123abc],[abc]")
PRICE = Words(
    "price*,*preis*,*prijs*,prix,costs?,*kosten,cout,eur,euro,ct,cents?,pence,gbp,usd,[€$£]"
)
LEVEL = Words("stored,capacity,soc")  # in kWh, but no flow of energy
_SUBSTITUTE = "ersatz*,substitut*,replacement,remplacement,vervang*"
SUBSTITUTE = Words(_SUBSTITUTE)
# These name other quantities that meters export beside their power.
FOREIGN = Words(
    "temp*,*temperatu*,°,%,pct,soc,stored,capacity,volt*,spannung,freq*,k?varh?,k?vah?,"
    "reacti*,*blind*,apparent,schein*,gas,gaz,m3,m2,co2,max*,(?<!\\d_)min,minim*,status,*statut,"
    f"quali*,kwaliteit,flag,factor,duration,dauer,pas,vraisemblance,unnamed,{_SUBSTITUTE}"
)

_SPELT = {"kilo": "k", "mega": "m", None: ""}
_WATTS = re.compile(
    r"(?<![a-z])(?:(kilo|mega)[ _-]?)?watts?[ _-]?(hours?|stunden?|uur|heures?)?(?![a-z])"
)
_UNIT = re.compile(
    r"(?<!/)(kwh|(?<![a-z])(?:[km]?wh?))(?![a-z0-9]|[ _]?(?:/ ?|per.)?(?:m2|m²|k\b))"
)
_STATED = re.compile(r"(?:^|[(\[:=]|\bin\b|\ben\b)\s*[km]?w\s*(?:$|[)\]])|wh\b", re.IGNORECASE)


def unit_in(name: str) -> str:
    """Return the unit of power or energy that a name holds, or an empty string."""
    if re.search(r"\bmWh?\b", name):
        return ""
    text = re.sub(r"(?<=[a-z]{3})(?=[KMW])", " ", unicodedata.normalize("NFKC", name)).lower()
    text = re.sub(r"(?<![a-z])([km])[ _-]w", r"\1w", text)  # as in K Wh
    text = re.sub(r"(?<![a-z])([km]?w)[ _.·*-]h(?![a-z])", r"\1h", text)
    text = _WATTS.sub(lambda found: _SPELT[found[1]] + "w" + "h" * bool(found[2]), text)
    found = _UNIT.findall(text)
    unit = UNITS[found[-1]] if found else ""
    return "" if unit in ENERGIES and PRICE(name) and not is_series(name) else unit


def is_series(name: str) -> bool:
    """Return whether the name has the form of a site's series, such as boiler.tank_1_c."""
    return bool(re.fullmatch(r"[\w-]+\.[a-z]\w+", name))


def unit_in_title(text: str) -> str:
    """Return a unit that a title clearly states. A bare W or KW may be a street or a week."""
    return unit_in(text) if _STATED.search(text.strip()) else ""


def direction(name: str) -> str:
    if EXPORT(name):
        return "export"
    return "import" if IMPORT(name) else "production" if PRODUCTION(name) else ""
