"""The Climate Data Center of the Deutscher Wetterdienst: its "produkt" files from minutes to years."""

from dataclasses import replace

import numpy as np

from xstlmm.io.archives.format import DIRECTION, NUMBER, Element, Format, naming
from xstlmm.io.tables.table import Table

_ELEMENTS = {
    r"T[MXNG]K|TT|TT_(TU|10|TER|STD)|TD(_10|_STD)?|TF_(STD|TER)|T[MXN]5_10|T[XN]_10|V_TE\d+M?|(MO|JA)_T[TXN]|"
    r"(MX|JA_MX)_T[XN]": Element("degC"),
    r"RSK|RS|R1|RWS_10|R[STW]H?_0[15]|(MO|JA)_RR": Element("mm", kind="amount"),
    r"(JA_)?MX_RS|WASH_6|WAAS_6": Element("mm"),
    r"SHK?_TAG|ASH_6": Element("cm"),
    r"NSH_TAG|(MO|JA)_NSH": Element("cm", kind="amount"),
    r"SDK|SD_(10|STRAHL)|(MO|JA)_SD_S": Element("h", kind="amount"),
    r"SD_(SO|LBERG)|RWS_DAU_10": Element("min", kind="amount"),
    r"F|F[FXM]|F[FXN]_(10|911)|F[MN]X_10|(JA_)?MX_FX": Element("m s-1"),
    r"D|DD|D[DX]_10": replace(DIRECTION, missing=(990,)),  # 990 is a variable wind
    r"PM|P|P0|PP_10|P_STD|VPM|VP_(STD|TER)": Element("hPa"),
    r"UPM|RF_(TU|10|TER|STD)": Element("%"),
    r"NM|V_N|N_TER|(MO|JA)_N": Element("okta", missing=(-1,)),  # -1 is a sky that cannot be seen
    "V_VV": Element("m"),
    r"(ATMO|FD|FG)_(LBERG|STRAHL)|[DGL]S_10": Element("J cm-2", kind="amount"),
    r"(?!QN|QUALITAET|MESS_DATUM).*": Element(),
}


def _latest(table: Table) -> Table:
    return table.select(np.arange(len(table.rows)) == len(table.rows) - 1)


def _without_quality_codes(table: Table) -> Table:
    """The levels of quality control are no measurements, but they too are -999 where there is none."""
    levels = [
        name for name in table.names if name.upper().startswith(("QN", "QUALITAET")) and table.is_text(name)
    ]
    columns = {name: table.rows[name].array.copy() for name in levels}
    for column in columns.values():
        column[column == "-999"] = ""
    return table.with_columns(**columns)


FORMATS = (
    Format(
        "DWD Climate Data Center",
        start=naming("STATIONS_ID", "MESS_DATUM(_BEGINN)?", "QN\\w*|QUALITAETS_NIVEAU|eor"),
        mend=_without_quality_codes,
        station=("STATIONS_ID",),
        time=("MESS_DATUM(_BEGINN)?",),
        elements=_ELEMENTS,
        missing=(-999,),
        dropped="eor|MESS_DATUM_(ENDE|WOZ)",
        companions=r"Metadaten_.*|Stationsmetadaten.*|BESCHREIBUNG_.*|DESCRIPTION_.*",
    ),
    Format(
        "a station list of the DWD",
        start="Stations_id von_datum bis_datum Stationshoehe geoBreite geoLaenge",
        row=rf"(?P<station>\d+)(?: \d{{8}}){{0,2}} (?P<elevation>{NUMBER}) (?P<lat>{NUMBER}) (?P<lon>{NUMBER}) "
        r'(?P<name>.*?) (?P<state>[^\s,;|"]+)(?<!Frei)(?: Frei)?',
        places={},
    ),
    Format(
        "a station history of the DWD",
        start=r"Stations_id Stationshoehe Geogr\.Breite Geogr\.Laenge",
        mend=_latest,
        station=("Stations_id",),
        places={
            "lon": "Geogr.Laenge",
            "lat": "Geogr.Breite",
            "elevation": "Stationshoehe",
            "name": "Stationsname",
        },
    ),
)
