"""Brazil's Instituto Nacional de Meteorologia: its yearly files and the exports of its database BDMEP."""

import re

from xstlmm.io.archives.format import NUMBER, Element, Format, columns_like, naming
from xstlmm.io.tables.table import Table

_UNITS = {"°c": "degC", "mb": "hPa", "hpa": "hPa", "kj/m²": "kJ m-2", "m/s": "m s-1", "mm": "mm", "%": "%"}
_UNITS |= {"h": "h", "v": "V"}
_PLACES = {"Lat": "lat", "Lon": "lon", "Alt": "elevation"}


def _named(_: str, table: Table) -> dict[str, Element]:
    """Each name ends in its unit."""
    found = {}
    for name in table.names:
        if match := re.search(r"\((.*)\)$", name):
            unit = _UNITS.get(match[1].rpartition("(")[2].lower(), "degC" if name.endswith("C)") else "")
            if re.search(r"DIRE.*\(gr\)", name, re.IGNORECASE):  # manned stations give a code instead
                found[re.escape(name)] = Element("degree", kind="direction")
            else:
                amount = re.match(r"PRECIPITA|RADIACAO|EVAPORA|INSOLA", name, re.IGNORECASE)
                found[re.escape(name)] = Element(unit, kind="amount" if amount else "")
    return found


def _automatic_hours(table: Table) -> bool:
    """Automatic stations, whose codes start with a letter, sum up the hour before each stamp."""
    return bool(columns_like(table, r"Hora\b.*")) and table.labels("station")[1][0][:1].isalpha()


FORMATS = (
    Format(
        "INMET",
        start=naming("Data", r"Hora|Medicao"),
        mark=r"CODIGO (\(WMO\)|Estacao):",
        depth=20,
        preamble=(
            r"CODIGO (?:\(WMO\)|Estacao): ?(?P<station>\w+)",
            r'(?:ESTA\S{2}O|Nome): ?(?P<name>[^;,\t|"\n]*)',
            rf"LATITUDE: ?(?P<lat>{NUMBER}|-?,\d+)",
            rf"LONGITUDE: ?(?P<lon>{NUMBER})",
            rf"ALTITUDE: ?(?P<elevation>{NUMBER}|,\d+)",
        ),
        time=(r"Data\b.*", r"Hora\b.*"),
        ending=_automatic_hours,
        described=_named,
        missing=(-9999,),
    ),
    Format(
        "INMET's BDMEP before 2020",
        start="Estacao Data (Hora )?",
        mark=r".*\(OMM: ?\d+\)",
        depth=30,
        preamble=(
            r"Esta\S{2}o ?: ?(?P<name>.*?) ?\(OMM",
            *(rf"{word}\w+ \(\w+\) ?: ?(?P<{name}>{NUMBER})" for word, name in _PLACES.items()),
        ),
        station=("Estacao",),
        time=("Data", "Hora"),
        elements={
            "Temp.*": Element("degC"),
            "Precipitacao(Total)?|Evaporacao.*": Element("mm", kind="amount"),
            "Insolacao(Total)?": Element("h", kind="amount"),
            "Umidade.*": Element("%"),
            "Pressao.*": Element("hPa"),
            "Velocidade.*": Element("m s-1"),
        },
    ),
)
