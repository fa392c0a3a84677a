"""Dates as people write them, without Spark."""

from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from alsh_spark import SettingsError
from alsh_spark.reading.columns import dates

FORMATS = {
    "%m/%d/%Y %I:%M:%S %p": "mdy",
    "%d.%m.%Y %H:%M:%S": "dmy",
    "%d-%b-%y %H:%M:%S": "dmy",
    "%A, %B %d, %Y at %I:%M:%S%p": "dmy",
    "%a %b %d %H:%M:%S %Y": "mdy",
    "%d/%b/%Y:%H:%M:%S": "mdy",
    "%Y/%m/%d %H:%M:%S": "mdy",
    "%Y%m%dT%H:%M:%S": "dmy",
    "%y-%m-%d %H:%M:%S": "ymd",
    "%Y年%m月%d日 %H:%M:%S": "dmy",
}


@given(st.datetimes(datetime(1970, 1, 1), datetime(2068, 1, 1)), st.sampled_from(list(FORMATS)))
def test_whatever_strftime_writes_reads_back(moment, time_format):
    text, iso = moment.strftime(time_format), moment.isoformat(timespec="seconds")
    assert dates.respelt(text, FORMATS[time_format]) == dates.by_format(text, time_format) == iso


@pytest.mark.parametrize(
    ("text", "iso"),
    [
        ("12/14/2010 9:00", "2010-12-14T09:00:00"),
        ("Dec 14th, 2010 12:05 a.m. PST", "2010-12-14T00:05:00-08"),
        ("Tue, 14 Dec 2010 09:00:00,5 +0100", "2010-12-14T09:00:00.5+0100"),
        ("1142010", "2010-01-14"),
        *((text, None) for text in ("14/12/2010", "2/30/2010", "9:00", "soon", "1/2/2010 13:00 pm", "1/2/2010 Oslo")),
    ],
)
def test_month_first(text, iso):
    assert dates.respelt(text, "mdy") == iso


@given(st.text("0129/-.: apmTZdec+", max_size=20), st.sampled_from(list(dates.ORDERS)))
def test_any_text_is_a_real_day_or_none(text, order):
    iso = dates.respelt(text, order)
    assert iso is None or datetime.fromisoformat(iso[:10]).year > 0


def test_a_pattern_gives_its_order():
    assert list(map(dates.order_of, ["HH:mm dd/MM/yyyy", "mm/dd/yy", "%Y-%d-%m"])) == ["dmy", "mdy", "ydm"]
    with pytest.raises(SettingsError, match="such as dd/MM/yyyy"):
        dates.order_of("iso")
