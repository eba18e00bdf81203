"""Two stations and three times in each producer's layout, written from the format documents."""

from dataclasses import dataclass

import numpy as np

NAN = np.nan


@dataclass
class Case:
    """Files by name, and what one of their variables must be. Station lists come last."""

    files: dict
    variable: str
    units: str
    ids: list
    values: list
    first_time: str
    position: tuple | None = None


def dly_line(station, month, element, days):
    """`days` maps a day to its value and three flags."""
    cells = (days.get(day, (-9999, "   ")) for day in range(1, 32))
    return f"{station}{month}{element}" + "".join(f"{value:5}{flags}" for value, flags in cells) + "\n"


def lines(*texts):
    return "".join(f"{text}\n" for text in texts)


def ecad(station, *rows):
    return lines(
        "EUROPEAN CLIMATE ASSESSMENT & DATASET (ECA&D), file created on: 01-02-2024",
        "",
        "24-28 RR   : Precipitation amount in 0.1 mm",
        "",
        "STAID, SOUID,    DATE,   RR, Q_RR",
        *(f"{station:6},{900 + station:6},2020011{day},{v:5},{q:5}" for day, (v, q) in enumerate(rows, 3)),
    )


def gsod_row(day, pressure, reports, rain):
    cells = [
        "01001099999",
        f"2020-01-1{day}",
        "70.93",
        "-8.67",
        "9.0",
        "AN ISLAND, NO",
        "  30.1",
        "24",
        pressure,
    ]
    return ",".join(f'"{cell}"' for cell in [*cells, reports, " 12.0", rain, "G", "010000"])


GHCN_LIST = lines(
    "GME00000001  50.1000    8.6000  112.0    FIRST TOWN                             10637",
    "USC00000002  39.5000 -105.2500 -999.9 CO SECOND TOWN                    HCN",
)
FROSTS = {1: (-15, "  E"), 2: (300, " XE"), 29: (7, "  E")}
CASES = {
    "ghcn months": Case(
        {
            "GME00000001.dly": dly_line("GME00000001", "202002", "TMIN", FROSTS)
            + dly_line("GME00000001", "202002", "SNOW", {1: (25, "  E")}),
            "USC00000002.dly": dly_line("USC00000002", "202002", "TMIN", {2: (-123, "H 7")}),
            "ghcnd-stations.txt": GHCN_LIST,
        },
        "TMIN", "degC", ["GME00000001", "USC00000002"],
        [[-1.5, *[NAN] * 27, 0.7], [NAN, -12.3, *[NAN] * 27]], "2020-02-01", (8.6, 50.1),
    ),
    "ghcn years": Case(
        {
            "2020.csv": lines(
                "GME00000001,20200113,PRCP,12,,,E,", "GME00000001,20200113,SNWD,40,,,E,",
                "USC00000002,20200113,PRCP,0,T,,7,0700", "GME00000001,20200114,PRCP,9000,,G,E,",
            ),
            "ghcnd-stations.txt": GHCN_LIST,
        },
        "PRCP", "mm", ["GME00000001", "USC00000002"], [[1.2, NAN], [0, NAN]], "2020-01-13", (8.6, 50.1),
    ),
    "ghcn stations": Case(
        {
            "GME00000001.csv": lines(
                '"STATION","DATE","LATITUDE","LONGITUDE","ELEVATION","NAME","TMAX","TMAX_ATTRIBUTES"',
                '"GME00000001","2020-01-13","50.1","8.6","112.0","FIRST, GM","   56",",,E"',
                '"GME00000001","2020-01-14","50.1","8.6","112.0","FIRST, GM","  560",",O,E"',
            )
        },
        "TMAX", "degC", ["GME00000001"], [[5.6, NAN]], "2020-01-13", (8.6, 50.1),
    ),
    "isd-lite": Case(
        {
            "100010-99999-2020": lines(
                "2020 01 13 00    21    10 10101   270    31     8    -1 -9999",
                "2020 01 13 01   -19   -30  9999     0     0 -9999    25 -9999",
                "2020 01 13 02 -9999 -9999 -9999 -9999 -9999 -9999 -9999    30",
            ),
            "isd-history.csv": lines(
                '"USAF","WBAN","STATION NAME","CTRY","STATE","ICAO","LAT","LON","ELEV(M)","BEGIN","END"',
                '"100010","99999","A FIELD","GM","","","+54.050","+007.900","+0004.0","19730101","20240101"',
                '"100010","00001","ANOTHER","GM","","","+00.000","+000.000","-0999.0","19730101","20240101"',
            ),
        },
        "Liquid Precipitation Depth Dimension - One Hour Duration", "mm", ["100010-99999"],
        [[0, 2.5, NAN]], "2020-01-13", (7.9, 54.05),
    ),
    "gsod": Case(
        {
            "01001099999.csv": lines(
                '"STATION","DATE","LATITUDE","LONGITUDE","ELEVATION","NAME","TEMP","TEMP_ATTRIBUTES","STP",'
                '"STP_ATTRIBUTES","MXSPD","PRCP","PRCP_ATTRIBUTES","FRSHTT"',
                gsod_row(3, "004.9", "24", " 0.10"), gsod_row(4, "999.9", "20", "99.99"),
                gsod_row(5, "999.9", " 0", " 0.00"),
            )
        },
        "STP", "hPa", ["01001099999"], [[1004.9, 999.9, NAN]], "2020-01-13", (-8.67, 70.93),
    ),
    "gsod fixed": Case(
        {
            "100010-99999-2020.op": lines(
                "STN--- WBAN   YEARMODA    TEMP       DEWP      SLP        STP       VISIB      WDSP     MXSPD   GUST"
                "    MAX     MIN   PRCP   SNDP   FRSHTT",
                *(
                    f"100010 99999  2020011{day}    30.0 24    20.0 24  1010.0 24  9999.9  0    9.0 24    5.0 24    9.9"
                    f"  999.9  {highest}   -4.0*  0.00I 999.9  000000"
                    for day, highest in ((3, "  35.6*"), (4, "9999.9 "))
                ),
            )
        },
        "MAX", "degF", ["100010-99999"], [[35.6, NAN]], "2020-01-13",
    ),
    "ndbc": Case(
        {
            "41001h1998.txt": lines(
                "YY MM DD hh WD   WSPD GST  WVHT  BAR    ATMP",
                "98 12 31 22  99  5.0  6.0 99.00  999.0  12.0",
                "98 12 31 23 999 99.0 99.0  1.20 9999.0 999.0",
            ),
            "41001.txt": lines(
                "#YY  MM DD hh mm WDIR WSPD GST  WVHT   PRES  ATMP",
                "#yr  mo dy hr mn degT m/s  m/s     m    hPa  degC",
                "2020 01 13 00 50  MM  3.0  4.0   0.5     MM    MM",
                "2020 01 12 23 50 270  3.0  4.0   0.5 1015.3  13.8",
            ),
            "station_table.txt": lines(
                "# STATION_ID | OWNER | TTYPE | HULL | NAME | PAYLOAD | LOCATION | TIMEZONE | FORECAST | NOTE",
                "#",
                "41001|N|3-meter buoy|3D|A BUOY|SCOOP|34.724 N 72.317 W (34&#176;43' N)|E| |",
            ),
        },
        "PRES", "hPa", ["41001"], [[999.0, NAN, 1015.3, NAN]], "1998-12-31T22", (-72.317, 34.724),
    ),
    "usgs": Case(
        {
            "iv.txt": lines(
                "# Data provided for site 01000001",
                "#    TS_ID       Parameter Description",
                "#    70001       00065     Gage height, feet",
                "#",
                "agency_cd\tsite_no\tdatetime\ttz_cd\t70001_00065\t70001_00065_cd",
                "5s\t15s\t20d\t6s\t14n\t10s",
                "USGS\t01000001\t2020-01-13 00:00\tEST\t3.25\tA",
                "USGS\t01000001\t2020-01-13 00:15\tEST\tIce\tP",
                "USGS\t01000001\t2020-01-13 00:30\tEST\t3.50\tA:e",
            ),
            "sites.txt": lines(
                "agency_cd\tsite_no\tdec_lat_va\tdec_long_va", "5s\t15s\t16s\t16s", "USGS\t01000001\t45.5\t-68.5"
            ),
        },
        "70001_00065", "ft", ["01000001"], [[3.25, NAN, 3.5]], "2020-01-13T05", (-68.5, 45.5),
    ),
    "dwd": Case(
        {
            "produkt_tu_stunde_20200113_20200113_00044.txt": lines(
                "STATIONS_ID;MESS_DATUM;QN_9;TT_TU;RF_TU;eor",
                "         44;2020011300;    3;  -1.5;  90.0;eor",
                "         44;2020011301; -999;  -999;  -999;eor",
                "         44;2020011302;    3;   2.0;  90.0;eor",
            ),
            "TU_Stundenwerte_Beschreibung_Stationen.txt": lines(
                "Stations_id von_datum bis_datum Stationshoehe geoBreite geoLaenge Stationsname Bundesland Abgabe",
                "----------- --------- --------- ------------- --------- --------- ------------ ---------- ------",
                "00044 20070401 20240101             44     52.9336    8.2370 Groß Dorf (Süd)    Niedersachsen   Frei",
            ),
        },
        "TT_TU", "degC", ["44"], [[-1.5, NAN, 2]], "2020-01-13", (8.237, 52.9336),
    ),
    "ecad": Case(
        {
            "RR_STAID000007.txt": ecad(7, (12, 0), (-9999, 9), (990, 1)),
            "RR_STAID000012.txt": ecad(12, (0, 0), (0, 0), (0, 0)),
            "stations.txt": lines(
                "STAID,STANAME                                 ,CN,      LAT,       LON,HGHT",
                "",
                "    7,A TOWN, NORTH                           ,GB,+51:30:00,-000:15:00,   25",
                "   12,GRAZ                                    ,AT,+47:04:59,+015:27:00,  366",
            ),
        },
        "RR", "mm", ["7", "12"], [[1.2, NAN, NAN], [0, 0, 0]], "2020-01-13", (-0.25, 51.5),
    ),
    "knmi": Case(
        {
            "result.txt": lines(
                "# BRON: KONINKLIJK NEDERLANDS METEOROLOGISCH INSTITUUT (KNMI)",
                "# STN         LON(east)   LAT(north)  ALT(m)      NAME",
                "# 260         5.180       52.100      1.90        De Bilt",
                "# 344         4.447       51.962      -4.30       Rotterdam",
                "# RH        : Uursom van de neerslag (in 0.1 mm) (-1 voor <0.05 mm)",
                "# STN,YYYYMMDD,   HH,    T,   RH",
                "  260,20200113,   23,   55,   -1",
                "  260,20200113,   24,   51,   14",
                "  344,20200113,   23,   60,     ",
                "  344,20200113,   24,   61,    3",
            )
        },
        "RH", "mm", ["260", "344"], [[0, 1.4], [NAN, 0.3]], "2020-01-13T23", (5.18, 52.1),
    ),
    "midas": Case(
        {
            "midas.csv": lines(
                "Conventions,G,BADC-CSV,1",
                "observation_station,G,a-park",
                "location,G,51.5,-0.45",
                "height,G,25,m",
                "long_name,max_air_temp,Maximum air temperature,degC",
                "long_name,max_air_temp_q,QC code: maximum air temperature,1",
                "data",
                "ob_end_time,id_type,id,version_num,src_id,max_air_temp,max_air_temp_q",
                "2020-01-13 09:00:00,DCNN,5113,0,708,99.0,0",
                "2020-01-13 09:00:00,DCNN,5113,1,708,9.5,6",
                "2020-01-14 09:00:00,DCNN,5113,1,708,35.5,106",
                "2020-01-15 09:00:00,DCNN,5113,1,708,NA,NA",
                "end data",
            )
        },
        "max_air_temp", "degC", ["708"], [[9.5, NAN, NAN]], "2020-01-13T09", (-0.45, 51.5),
    ),
    "inmet": Case(
        {
            "INMET_N_AM_A101.CSV": lines(
                "REGIÃO:;N", "ESTAÇÃO:;MANAUS", "CODIGO (WMO):;A101", "LATITUDE:;-3,1033", "LONGITUDE:;-60,0164",
                "ALTITUDE:;61,25",
                "DATA (YYYY-MM-DD);HORA (UTC);PRECIPITAÇÃO TOTAL, HORÁRIO (mm);VENTO, VELOCIDADE HORARIA (m/s);",
                "2010-01-13;00:00;,8;1,2;", "2010-01-13;01:00;-9999;-9999;", "2010-01-13;02:00;12,4;,5;",
            )
        },
        "PRECIPITAÇÃO TOTAL, HORÁRIO (mm)", "mm", ["A101"], [[0.8, NAN, 12.4]], "2010-01-13", (-60.0164, -3.1033),
    ),
    "eea": Case(
        {
            "AT_8_1_2020_timeseries.csv": lines(
                "Countrycode,SamplingPoint,AirPollutant,Concentration,UnitOfMeasurement,DatetimeBegin,Validity",
                "AT,SPO.1,NO2,21.5,µg/m3,2020-01-13 01:00:00 +01:00,1",
                "AT,SPO.1,NO2,0,µg/m3,2020-01-13 02:00:00 +01:00,-1",
                "AT,SPO.2,CO,0.3,mg/m3,2020-01-13 02:00:00 +01:00,2",
            ),
            "DataExtract.csv": lines(
                "Air Quality Station EoI Code,Sampling Point Id,Longitude,Latitude,Altitude",
                "AT1,SPO.1,16.4,48.2,170.0", "AT1,SPO.2,16.4,48.2,170.0",
            ),
        },
        "NO2", "ug/m3", ["SPO.1", "SPO.2"], [[21.5, NAN], [NAN, NAN]], "2020-01-13", (16.4, 48.2),
    ),
    "openaq": Case(
        {
            "location-7.csv": lines(
                "location_id,sensors_id,location,datetime,lat,lon,parameter,units,value",
                "7,70,A Street,2020-01-13T01:00:00-07:00,35.1,-106.6,pm10,µg/m³,19.0",
                "7,70,A Street,2020-01-13T02:00:00-07:00,35.1,-106.6,pm10,µg/m³,-999",
            )
        },
        "pm10", "µg/m³", ["7"], [[19, NAN]], "2020-01-13T08", (-106.6, 35.1),
    ),
    "openaq api": Case(
        {
            "saved.csv": lines(
                "Country,City,PM10,Latitude,Longitude,sensorType,Date",
                "Peru,Lima,-999.0,-12.1,-77.0,reference grade,2020-01-13T01:00:00+00:00",
                "Peru,Lima,-1.5,-12.1,-77.0,reference grade,2020-01-13T02:00:00+00:00",
                "Peru,Lima,30.0,-12.2,-77.1,low-cost sensor,2020-01-13T02:00:00+00:00",
            )
        },
        "PM10", "ug/m3", ["Lima", "Lima_2"], [[NAN, -1.5], [NAN, 30]], "2020-01-13T01", (-77, -12.1),
    ),
    "gios": Case(
        {
            "2020_CO_1g.csv": lines(
                "Nr;1;2", "Kod stacji;MzAaa;MzBbb", "Wskaźnik;CO;CO", "Czas uśredniania;1g;1g", "Jednostka;mg/m3;mg/m3",
                "Kod stanowiska;MzAaa-CO-1g;MzBbb-CO-1g", "2020-01-13 01:00:00;0,35;", "2020-01-13 02:00:07;1,204;0,5",
            ),
            "Metadane.csv": lines(
                "Nr;Kod stacji;Nazwa stacji;WGS84 φ N;WGS84 λ E", "1;MzAaa;Aaa;52,2;21,0", "2;MzBbb;Bbb;52,3;20,9"
            ),
        },
        "CO", "mg/m3", ["MzAaa", "MzBbb"], [[0.35, 1.204], [NAN, 0.5]], "2020-01-13T01", (21, 52.2),
    ),
}  # fmt: skip
