import gzip

import pytest

from coda_spark import InputError
from coda_spark.engine.reading import read
from coda_spark.engine.session import spark_session


@pytest.fixture
def read_files(spark, tmp_path):
    def reader(*contents, suffix="csv", **options):
        for place, content in enumerate(contents):
            (tmp_path / f"{place}.{suffix}").write_bytes(content)
        with spark_session(None, [], catalog=False):
            loaded = read(spark, "site", str(tmp_path), None, **options)
            return [row.asDict() for row in loaded.frame.collect()], loaded.filtered

    return reader


def test_fields_that_sparks_defaults_misread(read_files):
    content = (
        '\ufeffnote, code ,big,dose.mg,flag,drug\r\n"say ""hi""",0389,9007199254740993,NA,TRUE,None\r\n'
        '"two\nlines\\",4019,,1.5, false,é\r\n'
    )
    assert read_files(content.encode())[0] == [
        {"note": 'say "hi"', "code": "0389", "big": 2**53 + 1, "dose.mg": None, "flag": True, "drug": "None"},
        {"note": "two\nlines\\", "code": "4019", "big": None, "dose.mg": 1.5, "flag": False, "drug": "é"},
    ]


def test_the_unnamed_index_that_pandas_and_r_write(read_files):
    assert read_files(b'"","age"\n"1",70\n')[0] == [{"_c0": 1, "age": 70}]


def test_where_sees_numbers_counts_what_it_drops_and_can_remove_a_stray_word(read_files):
    content = b"id,age,kg\n1.10,> 89,100\n1.20,70,100.5\n1.30,60,9\n"
    rows = read_files(gzip.compress(content), suffix="csv.gz", where="kg > 50 AND age <> '> 89'", as_text=["id"])
    assert rows == ([{"id": "1.20", "age": 70, "kg": 100.5}], 2)


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        ([b"a,b\n1,2\nsecret\n1,2,secret\n"], {}, "2 of 3 rows do not have the header's 2 fields"),
        ([b'a,b,c,d\n1,2,3,"secret\n1,2,3,4\n'], {}, "close every quote"),
        ([b"a,b\n1,2\n", b"b,a\n1,2\n"], {}, "one header"),
        (["a,b\n1,secreté\n".encode("cp1252")], {}, "column 'b'.*not UTF-8"),
        (["a,b\n1,2\n".encode("utf-16")], {}, "not in UTF-8"),
        ([b"a;b\n1;2\n"], {}, "not separated by commas"),
        ([gzip.compress(b"a,b\n" + b"1,2\n" * 999)[:-12]], {"suffix": "csv.gz"}, "cut off"),
        ([b"a,b\n1,secret\n"], {"suffix": "parquet"}, "not Parquet"),
        ([b"a,b\n1,2\n"], {"where": "c = 1"}, "where fails.*`c`"),
        ([b"a,b\n1,2\n"], {"where": "a = = 1"}, "where fails"),
        ([], {}, "holds no data"),
    ],
)
def test_refusals_name_the_source_and_quote_no_value(read_files, contents, options, message):
    with pytest.raises(InputError, match=f"site.*{message}") as refusal:
        read_files(*contents, **options)
    assert "secret" not in str(refusal.value)
