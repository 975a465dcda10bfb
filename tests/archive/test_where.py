import subprocess
import sys

import pytest

from tests.helpers import tune
from wavefolk_torch import Archive, DataError, SettingError
from wavefolk_torch.archive.where import Field, fields_of, narrow
from wavefolk_torch.io.records import years_of

DATES = {
    (1967, 1967): [
        *("1967", "12/03/1967", "1967-03-12", "1967-03", "1967/03/", "12.3.1967", "19670312"),
        *("March 1967", "12th March, 1967", "c.1967", "[1967?]", "~1967", "1967-03-12 00:00:00"),
        *("before 1968", "after 1966", "1967/12/25/", "1967年3月", "1967.0", "24543"),
    ],
    (1920, 1925): ["1920-25", "1920\u20131925", "1920/1925", "1920 to 1925", "1920///-1925///"],
    (1920, 1929): ["1920s", "the 1920's", "192-", "192?", "[192-?]", "192x"],
    (2000, 2009): ["2000s"],
    (1700, 1799): [
        *("18th century", "late 18th c.", "18e eeuw", "18. Jahrhundert", "XVIIIe siècle"),
        *("17xx", "17--", "1700s", "s. xviii", "18th-century"),
    ],
    (1100, 1299): ["12th-13th century", "12th or early 13th century", "s. xii/xiii"],
    (980, 980): ["c. 980"],
    None: ["", "unknown", "n.d.", "3/12/67", "NLB072587"],
}


@pytest.mark.parametrize(("years", "dates"), DATES.items())
def test_dates_as_people_write_them(years, dates):
    assert {date: years_of(date) for date in dates} == dict.fromkeys(dates, years)


def entry(id, metre, key, family, **record):
    return tune([60, 62], id=id).replace(metre=metre, key=key, family=family, record=record)


TUNES = [
    entry("a", "6/8", "D major", "Reel", place="Co. Clare, Ireland", date="12/3/1967", page="9"),
    entry("b", "4/4", "D minor", "Reel 1", place="Clarecastle", date="1920s", page="10"),
    entry("c", "6/8", "A dorian", None, place="Dún Chaoin; Clare", date="19th century"),
    entry("d", None, "Bb major", None, place="江苏省", singer="O'Brien"),
    entry("e", None, None, None),
]


@pytest.mark.parametrize(
    ("where", "ids"),
    [
        ([], "abcde"),
        ("place=Clare", "ac"),
        (" Place = clare ", "ac"),
        ("place=clare*", "abc"),
        ("place=dun chaoin", "c"),
        ("place=江苏", "d"),
        ("place==Clare", "c"),
        ("place!=Clare", "bde"),
        ("place=", "e"),
        ("place!=", "abcd"),
        ("place=*", "abcd"),
        ("singer=O\u2019Brien", "d"),
        (["place=Ireland", "place=Clarecastle"], "ab"),
        ({"place": ["Ireland", "Clarecastle"], "metre": "6/8"}, "a"),
        ("date=1900..1950", "b"),
        ("date=1850-1925", "bc"),
        ("date=1960-69", "a"),
        ("date=..1920", "bc"),
        ("year=1925", "b"),
        ({"date": 1967}, "a"),
        ("date=1960s", "a"),
        ("date=20th century", "ab"),
        ("date=12/3/1967", "a"),
        ("date=13/3/1967", ""),
        (["date>=1900", "date<1967"], "b"),
        ("date>1920s", "a"),
        ("page=1..9", "a"),
        ("page>9", "b"),
        ("meter=C", "b"),
        ("metre=6/8", "ac"),
        ("key=D", "ab"),
        ("key=Dm", "b"),
        ("key=D major", "a"),
        ("key=Ador", "c"),
        ("key=dorian", "c"),
        ("key=B", ""),
        ("key=B flat", "d"),
        ("family=reel", "a"),
        ("family=reel*", "ab"),
    ],
)
def test_conditions(where, ids):
    assert "".join(melody.id for melody in narrow(TUNES, where)) == ids


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("plaec=Clare", "Did you mean place. The fields are date, family, .*, place, singer"),
        ("Clare", "expected a field and a value"),
        ("date>soon", "expected a year"),
        ("date=1950..1900", "ends before it begins"),
    ],
)
def test_a_condition_that_cannot_be_meant_is_an_error(where, message):
    with pytest.raises(SettingError, match=message):
        narrow(TUNES, where)


def test_every_listed_value_finds_as_many_tunes_as_it_says():
    fields = {field.name: field for field in fields_of(TUNES)}
    assert list(fields) == ["place", "date", "page", "singer", "metre", "key", "family"]
    assert fields["metre"] == Field("metre", 3, [("6/8", 2), ("4/4", 1)])
    assert fields["date"].years == (1800, 1967)
    for name, field in fields.items():
        for value, count in field.values:
            assert len(narrow(TUNES, f"{name}=={value}")) == count


def test_a_narrowed_search_is_a_search_of_those_tunes_alone(demo):
    tunes = [m.replace(record={"side": "AB"[i % 2]}) for i, m in enumerate(demo[:30])]
    archive = Archive(tunes)
    archive.search(demo[31])
    found = archive.search(demo[31], where="side=B")
    assert found == Archive(tunes[1::2]).search(demo[31])
    assert found[0].matches[0].record == {"side": "B"}
    similar = archive.similar(tunes[0].id, top=3, where={"side": "B"})
    assert [match.record["side"] for match in similar.matches] == ["B"] * 3
    with pytest.raises(DataError, match="no tune has side=C"):
        archive.search(demo[31], where="side=C")


def test_the_filter_needs_no_torch():
    code = "import sys, wavefolk_torch.archive.where; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def chosen_counts(values, condition):
    tunes = [entry(value, None, None, None, count=value) for value in values]
    return [melody.id for melody in narrow(tunes, condition)]


@pytest.mark.parametrize("written", ["1,250", "1 250", "1\u202f250", "1'250", "1250.0", "1.250,0"])
def test_thousands_as_people_write_them(written):
    values = [written, "250", "96"]
    for condition in ("count>1000", "count=1000..2000", "count=1250", "count=1 250"):
        assert chosen_counts(values, condition) == [written]
    assert chosen_counts(values, "count=250") == ["250"]
    assert chosen_counts(values, "count!=250") == [written, "96"]


def test_a_decimal_comma():
    values = ["96,5", "96", "97.25"]
    assert chosen_counts(values, "count>96") == ["96,5", "97.25"]
    assert chosen_counts(values, "count=96") == ["96"]
    assert chosen_counts(values, "count=96.5") == chosen_counts(values, "count=96,5") == ["96,5"]


def test_a_number_with_two_readings_is_refused_where_they_differ():
    values = ["96,5", "1,250"]
    assert chosen_counts(values, "count<2000") == values
    with pytest.raises(SettingError, match="unclear whether 1,250 fits: beside 96,5"):
        chosen_counts(values, "count>1000")


def test_a_value_that_is_no_number_is_named():
    with pytest.warns(UserWarning, match="left out 1 tune whose count is no .* such as many"):
        assert chosen_counts(["3", "many"], "count<5") == ["3"]


@pytest.mark.filterwarnings("error")
def test_a_value_that_is_kept_is_not_called_left_out():
    assert chosen_counts(["3", "many"], "count!=1..5") == ["many"]
