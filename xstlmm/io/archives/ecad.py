"""The European Climate Assessment & Dataset, after the preambles of its files."""

from xstlmm.io.archives.format import DIRECTION_OR_CALM, NUMBER, Element, Flag, Format, naming

_ANGLE = r"[+-]?\d+:\d+:\d+"

FORMATS = (
    Format(
        "ECA&D",
        start=naming("SOUID", "DATE", r"Q_[A-Z]{2}"),
        depth=60,
        preamble=(r".*\(STAID:\s*(?P<series>\d+)\)",),  # older files have no column of ids
        station=("STAID", "series", "SOUID"),
        time=("DATE",),
        elements={
            "TG|TN|TX": Element("degC", 10),
            "RR": Element("mm", 10, "amount"),
            "PP": Element("hPa", 10),
            "SS": Element("h", 10, "amount"),
            "FG|FX": Element("m s-1", 10),
            "DD": DIRECTION_OR_CALM,
            "HU": Element("%"),
            "CC": Element("okta"),
            "SD": Element("cm"),
            "QQ": Element("W m-2"),
        },
        missing=(-9999,),
        flag=Flag("Q_{}", "[1-9].*"),  # 1 is suspect, and 9 missing
        dropped="series",
        companions=r"(sources|elements|metadata|date_timestamp)\.txt",
    ),
    Format(
        "the station list of ECA&D",
        start="STAID STANAME CN LAT LON",
        depth=60,
        row=rf"(?P<station>\d+)(?:\.0)? (?P<name>.*?) (?P<country>[A-Z]{{2}}) (?P<lat>{_ANGLE}) (?P<lon>{_ANGLE})"
        rf"(?: (?P<elevation>{NUMBER}))?",
        missing=(-999, -9999),
        places={},
    ),
    Format(
        "the station list of ECA&D",
        start=naming("STAID", "STANAME", "LAT", "LON"),
        depth=60,
        station=("STAID",),
        missing=(-999, -9999),
        places={"lon": "LON", "lat": "LAT", "elevation": "HG(HT|TH).*", "name": "STANAME", "country": "CN"},
    ),
)
