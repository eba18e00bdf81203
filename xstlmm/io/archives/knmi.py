"""Daily, hourly and rain-gauge files of the Royal Netherlands Meteorological Institute, after their legends."""

from dataclasses import replace

from xstlmm.io.archives.format import DIRECTION_OR_CALM, NUMBER, Element, Format, columns_like, naming

FORMATS = (
    Format(
        "KNMI",
        start=naming("STN", "YYYYMMDD"),
        depth=1000,
        listing=rf"(?P<station>\d+):? (?P<lon>{NUMBER}) (?P<lat>{NUMBER}) (?P<elevation>{NUMBER})(?: (?P<name>.*?))?",
        station=("#? ?STN",),
        time=("#? ?YYYYMMDD", "HH?"),  # hours run from 1 to 24, in UT
        ending=lambda table: bool(columns_like(table, "HH?")),
        dropped="(HH?|YYYYMMDD)_2",  # a request for all elements repeats them
        elements={
            "T|T[GNXD]|T10": Element("degC", 10),
            "T10N": Element("degC", 10, "min"),
            "RH": Element("mm", 10, "amount", trace=-1),
            "RHX": Element("mm", 10, trace=-1),
            "RD|EV24": Element("mm", 10, "amount"),
            "SQ": Element("h", 10, "amount", trace=-1),
            "DR": Element("h", 10, "amount"),
            "FX": Element("m s-1", 10, "max"),
            "F[FGH]|FHVEC|FH[XN]|FXX": Element("m s-1", 10),
            "DD|DDVEC": replace(DIRECTION_OR_CALM, missing=(990,)),  # 990 is a variable wind
            "P|P[GXN]": Element("hPa", 10),
            "U|U[GXN]|SP": Element("%"),
            "Q": Element("J cm-2", kind="amount"),
            "NG?": Element("okta", missing=(9,)),  # 9 is a sky that cannot be seen
            "SX": Element("cm", missing=(997, 998, 999)),  # broken cover, and drifts
        },
    ),
)
