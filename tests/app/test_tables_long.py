"""Long tables, read as one wide frame or as a panel."""

import numpy as np
import pandas as pd
import pytest

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import limits
from jaxfilter.app.tables.options import ReadOptions
from jaxfilter.app.tables.panel import read_panel
from jaxfilter.app.tables.read import read_table

MINUTES = pd.date_range("2024-01-01", periods=300, freq="min")
SENSORS = pd.DataFrame(
    {"time": MINUTES.repeat(2), "sensor": ["B", "NA"] * 300, "value": np.arange(600) + 0.5}
)


@pytest.fixture
def read(tmp_path):
    def read(table, columns=None, reader=read_table, **options):
        path = tmp_path / "data.csv"
        text = table.replace("|", "\n") if isinstance(table, str) else table.to_csv(index=False)
        path.write_text(text)
        extra = {"regular": options.pop("regular")} if "regular" in options else {}
        return reader(path, columns, ReadOptions(**options), **extra)

    return read


def test_a_column_for_each_id(read):
    table = read(SENSORS.drop(index=[0, 10, 11])[::-1], id="Sensor")
    expected = SENSORS.drop(index=[0, 10, 11]).pivot(index="time", columns="sensor", values="value")
    assert (list(table.frame), list(table.frame.index)) == (["NA", "B"], list(MINUTES))
    np.testing.assert_array_equal(table.frame[["B", "NA"]], expected.reindex(MINUTES))
    assert table.season == 1440


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        (None, ["B: value", "B: other", "NA: value", "NA: other"]),
        (["other"], ["B", "NA"]),
        (["value", "b"], ["b"]),
        (["NA: other"], ["NA: other"]),
    ],
)
def test_columns_choose_values_and_series(read, columns, names):
    table = SENSORS.assign(other=1.5)
    assert list(read(table, columns, id="sensor").frame) == names
    assert list(read(table, columns, read_panel, id="sensor")) == names


@pytest.mark.parametrize(
    ("table", "flag"),
    [
        (SENSORS.assign(status=["ok", "ok", "low"] * 200), "sensor"),
        (SENSORS.assign(sensor=[7, 9] * 300), "sensor"),
        (SENSORS.assign(time=np.arange(600) // 2).rename(columns={"time": "t"}), "sensor"),
        (SENSORS.assign(time=MINUTES[:150].repeat(4), site=list("xxyy") * 150), "sensor,site"),
        (pd.concat([SENSORS, SENSORS[:1]]).drop(index=0), "sensor"),
    ],
)
@pytest.mark.parametrize("regular", [True, False])
def test_repeated_times_name_the_id(read, table, flag, regular):
    with pytest.raises(InputError, match=f"pass --id {flag}.$") as error:
        read(table, regular=regular)
    assert "--time none" not in str(error.value)
    assert read(table, id=flag).frame.count().sum() == len(table)


def test_stacked_series_with_no_id_are_not_told_to_use_row_order(read):
    with pytest.raises(InputError, match=r"pass that to --id\.$"):
        read(SENSORS.drop(columns="sensor"))


def test_id_none_reads_one_series(read):
    assert read(SENSORS, id="none", regular=False).frame.shape == (600, 1)


def test_monitor_does_not_merge_series(command):
    SENSORS.to_csv("long.csv", index=False)
    assert "--id sensor" in command("monitor", "long.csv", code=2)


def test_repeats_within_a_series(read):
    text = "t,id,y|1,a,1|1,b,2|2,b,3|2,b,4|3,a,5"
    with pytest.raises(InputError, match=r"Lines 4 and 5.*series 'b'"):
        read(text, id="id", time="t")
    frame = read(text, id="id", time="t", regular=False).frame
    assert list(frame.index) == [1, 2, 2, 3]
    np.testing.assert_array_equal(frame["b"], [2, 3, 4, np.nan])


def test_ids_that_look_alike_get_a_note(read):
    assert "'North' and 'north.'" in read("id,y|North,1|north.,2", id="id").notes[0]


def test_rows_are_numbered_within_each_series(read):
    frame = read("id,y|a,1|b,2|a,3|b,4", id="id").frame
    assert frame.to_dict() == {"a": {1: 1, 2: 3}, "b": {1: 2, 2: 4}}


def test_clocks_change_in_every_series(read):
    local = pd.date_range("2023-10-24", periods=300, freq="h", tz="Europe/Paris").tz_localize(None)
    table = SENSORS.assign(time=local.repeat(2))
    with pytest.raises(InputError, match="--id sensor"):
        read(table)
    assert list(read(table, id="sensor").frame["B"]) == list(SENSORS["value"][::2])
    assert len(read(table, None, read_panel, id="sensor")["B"].frame) == 300


def test_each_series_of_a_panel_has_its_own_times(read):
    times = {
        "yearly": ["1990", "1991", "1993"],
        "quarterly": ["2001Q3", "2001Q2", "2001Q4"],
        "monthly": ["2010-01-31", "2010-02-28"],
        "twice": ["2010-01", "2010-02", "2010-01"],
        "uneven": ["2024-01-01", "2024-01-08", "2024-01-15", "2024-01-19"],
    }
    lines = [f"{name},{time},1.5" for name, own in times.items() for time in own]
    panel = read("|".join(["id,ds,y", *lines, "empty,2010,"]), None, read_panel, id="id")
    found = {name: (len(table.frame), table.season) for name, table in list(panel.items())[:3]}
    assert found == {"yearly": (4, None), "quarterly": (3, 4), "monthly": (2, 12)}
    assert list(panel["monthly"].future(1)) == [pd.Timestamp("2010-03-31")]
    assert [table.problem for table in panel.values()] == [
        *[None] * 3,
        "lines 10 and 12 have the same time, 2010-01-01",
        "the times are irregular: the usual step is 7 days, which does not fit between "
        "2024-01-15 (line 15) and 2024-01-19 (line 16)",
        "the series has no values",
    ]


def test_columns_of_a_wide_table_lose_their_padding(read):
    wide = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=24, freq="MS"), "m": 1.5})
    wide["q"] = wide["m"][::3]
    wide.loc[[0, 1, 7, 23], "m"] = np.nan
    panel = read(wide, None, read_panel)
    assert [(len(table.frame), table.season) for table in panel.values()] == [(21, 12), (8, 4)]


def test_limits_on_series(read, monkeypatch):
    many = pd.DataFrame({"id": np.arange(10_000).repeat(2), "year": [2000, 2001] * 10_000, "y": 1})
    assert read(many, id="id").frame.shape == (2, 10_000)
    monkeypatch.setattr(limits, "MAX_SERIES", 100)
    with pytest.raises(InputError, match="over 100 series"):
        read(many, None, read_panel, id="id")


def test_rows_that_look_like_remarks_are_not_lost_in_silence(tmp_path):
    rows = [f"{tag},2020-01-0{day},{day}" for tag in ("a", "#b", "c") for day in range(1, 8)]
    (tmp_path / "tags.csv").write_text("\n".join(["tag,day,n", *rows, "# checked, twice"]))
    (note,) = read_table(tmp_path / "tags.csv", None, ReadOptions(id="tag")).notes
    assert note.startswith("Skipped 7 rows with # in front, from line 9")
