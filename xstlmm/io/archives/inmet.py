"""Brazil's Instituto Nacional de Meteorologia: its yearly files and the exports of its database BDMEP."""

import re

from xstlmm.io.archives.format import NUMBER, Element, Format, naming
from xstlmm.io.tables.table import Table

_UNITS = {"°c": "degC", "mb": "hPa", "hpa": "hPa", "kj/m²": "kJ m-2", "m/s": "m s-1", "mm": "mm", "%": "%"}


def _named(_: str, table: Table) -> dict[str, Element]:
    """Each name ends in its unit."""
    found = {}
    for name in table.names:
        if match := re.search(r"\((.*)\)$", name):
            unit = _UNITS.get(match[1].rpartition("(")[2].lower(), "degC" if name.endswith("C)") else "")
            if re.search(r"DIRE\w*", name, re.IGNORECASE):
                found[re.escape(name)] = Element("degree", kind="direction")
            else:
                amount = re.match(r"PRECIPITA|RADIACAO|EVAPORA|INSOLA", name, re.IGNORECASE)
                found[re.escape(name)] = Element(unit, kind="amount" if amount else "")
    return found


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
            rf"ALTITUDE: ?(?P<elevation>{NUMBER})",
        ),
        time=(r"Data\b.*", r"Hora\b.*"),
        described=_named,
        missing=(-9999,),
    ),
)
