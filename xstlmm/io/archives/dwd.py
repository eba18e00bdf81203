"""The Climate Data Center of the Deutscher Wetterdienst: its "produkt" files from minutes to years."""

import re
from dataclasses import replace

from xstlmm.io.archives.format import DIRECTION, NUMBER, Element, Format, columns_like, naming
from xstlmm.io.tables.table import SINCE, Table, categories

_PLACES = {
    "lon": "Geo(gr.)?Laenge",
    "lat": "Geo(gr.)?Breite",
    "elevation": "Stationsh(oe|ö)he.*",
    "name": "Stationsname",
}
_TIME = "MESS_DATUM(_BEGINN)?"
# The words are the names in the urban network, and in all files before 2017.
_ELEMENTS = {
    r"T[TDF]_STD": Element("degC", missing=(-99.9,)),  # the files of moisture have a code of their own
    r"(P|VP)_STD": Element("hPa", missing=(-99.9,)),
    "RF_STD": Element("%", missing=(-99.9,)),
    "ABSF_STD": Element("g m-3", missing=(-99.9,)),
    r"TX5?_10": Element("degC", kind="max"),
    r"TN5?_10": Element("degC", kind="min"),
    r"FX_(10|911(_[36])?)|FMX_10": Element("m s-1", kind="max"),
    r"FNX_10": Element("m s-1", kind="min"),
    r"T[MXNG]K|TT|TT_(TU|10|TER)|TD(_10)?|TF_TER|TM5_10|V_TE\d+M?|(MO|JA)_T[TXN]|(MX|JA_MX)_T[XN]|"
    r"(TT5?|STRAHL)_ST_10|LUFTTEMP\w*|ERDBT_\d+": Element("degC"),
    r"RSK|RS|R1|RWS_10|R[STW]H?_0[15]|(MO|JA)_RR|NIEDERSCHLAGSHOEHE": Element("mm", kind="amount"),
    r"(JA_)?MX_RS|WASH_6|WAAS_6": Element("mm"),
    r"SHK?_TAG|ASH_6|SCHNEEHOEHE": Element("cm"),
    r"NSH_TAG|(MO|JA)_(NSH|SH_S)": Element("cm", kind="amount"),
    r"SDK|SD_(10|ST_10|STRAHL)|(MO|JA)_SD_S": Element("h", kind="amount"),
    r"SD_(SO|LBERG)|RWS_DAU_10|STUNDENSUMME_SONNENSCHEIN": Element("min", kind="amount"),
    "SONNENSCHEINDAUER": Element(kind="amount"),  # hours in a day, but minutes in an hour
    r"F|F[FXM]|F[FXN]_(10|ST_10|911(_[36])?)|(JA_)?MX_FX|WINDGESCHWINDIGKEIT|WINDSPITZE_MAXIMUM": (
        Element("m s-1")
    ),
    r"D|DD|D[DX]_(ST_)?10|WINDRICHTUNG": replace(DIRECTION, missing=(990,)),  # 990 is a variable wind
    "DK_TER": Element("1", title="point of a compass of 32"),
    r"FK_TER|(MO|JA)_FK": Element("Beaufort"),
    r"PM|P|P0|PP_(10|TER)|VPM|VP_TER|DAMPFDRUCK|LUFTDRUCK_\w+": Element("hPa"),
    r"UPM|RF_(TU|10|ST_10|TER)|REL_FEUCHTE": Element("%"),
    r"NM|V_N|V_S\d_NS|N_TER|(MO|JA)_N|BEDECKUNGSGRAD": Element("okta", missing=(-1,)),  # -1 is an unseen sky
    r"V_VV|VK_TER|V_S\d_HHS": Element("m"),
    "WW": Element(missing=(-1,)),  # no weather was reported
    "ZENIT|SONNENZENIT": Element("degree"),
    r"(ATMO|FD|FG)_(LBERG|STRAHL)|[DGL]S_10|\w+_[KL]W_J": Element("J cm-2", kind="amount"),
    r"(?!QN|QUALITAET|MESS_DATUM).*": Element(),
}


def _without_zeros(table: Table) -> Table:
    """The lists pad their ids with zeros, and the histories do not."""
    (name,) = columns_like(table, "station|Stations_id")
    codes, ids = table.labels(name)
    return table.with_columns(**{name: categories(codes, (text.lstrip("0") for text in ids))})


def _without_quality_codes(table: Table) -> Table:
    """The levels of quality control are no measurements, but they too are -999 where there is none."""
    levels = [
        name for name in table.names if name.upper().startswith(("QN", "QUALITAET")) and table.is_text(name)
    ]
    columns = {name: table.rows[name].array.copy() for name in levels}
    for column in columns.values():
        column[column == "-999"] = ""
    return table.with_columns(**columns)


def _zoned(table: Table) -> Table:
    """Until the end of 1999, steps of minutes were stamped in Central European Time."""
    for name in columns_like(table, _TIME):
        codes, stamps = table.labels(name)
        early = [bool(re.fullmatch(r"19\d{10}(\.0)?", stamp)) for stamp in stamps]
        if any(early):
            return table.with_columns(tz_cd=categories(codes, ("CET" if e else "UTC" for e in early)))
    return table


FORMATS = (
    Format(
        "DWD Climate Data Center",
        start=naming("STATIONS_ID", _TIME, "QN\\w*|QUALITAETS_NIVEAU|eor"),
        mend=lambda table: _zoned(_without_quality_codes(table)),
        station=("STATIONS_ID",),
        time=(_TIME, "tz_cd"),
        ending=lambda table: (
            bool(columns_like(table, "R1|RWS_10|MESS_DATUM_WOZ"))
            or (bool(columns_like(table, "RS_0[15]")) and not columns_like(table, "MESS_DATUM_BEGINN"))
        ),
        elements=_ELEMENTS,
        missing=(-999,),
        dropped="eor|STRUKTUR_VERSION|MESS_DATUM_(ENDE|WOZ)",
        companions=r"Metadaten_.*|Stationsmetadaten.*|BESCHREIBUNG_.*|DESCRIPTION_.*",
    ),
    Format(
        "a station list of the DWD",
        start="Stations_id von_datum bis_datum Stationshoehe geoBreite geoLaenge",
        row=rf"(?P<station>\d+)(?:\.0)?(?: \d{{8}}(?:\.0)?){{0,2}} "
        rf"(?P<elevation>{NUMBER}) (?P<lat>{NUMBER}) (?P<lon>{NUMBER}) "
        r'(?P<name>.*?) (?P<state>[^\s,;|"]+)(?<!Frei)(?: Frei)?',
        mend=_without_zeros,
        places={},
    ),
    Format(
        "a station list of the DWD",
        start=naming("Stations_id", "geoBreite", "geoLaenge") + r"(?=.*[,;\t|])",
        mend=_without_zeros,
        station=("Stations_id",),
        places=_PLACES,
    ),
    Format(
        "a station history of the DWD",
        start=naming("Stations_id", "Geogr.Breite", "Geogr.Laenge"),
        mend=_without_zeros,
        station=("Stations_id",),
        places=_PLACES | {SINCE: "von_datum"},
    ),
)
