"""Files through Spark. The many dialects themselves are covered without Spark, in text/."""

import gzip
import shutil

import pytest

from alsh_spark import InputError
from alsh_spark.config.rating_settings import RatingColumns
from alsh_spark.config.settings import Settings
from alsh_spark.journal import Journal, unwrap_task_errors
from alsh_spark.reading.columns.roles import Side
from alsh_spark.reading.ratings import pick_ratings
from alsh_spark.reading.reader import Reader

RATINGS = [("1", "0104257", 4.5), ("José", "7", 3.0)]
VECTORS = [(1, [0.5, -2.0]), (2, [1.5, 0.001])]


@pytest.fixture
def read(spark, tmp_path):
    def read(kind, name, data, on_invalid="error", encoding="utf-8", **values):
        path = tmp_path / name
        if data is not None:
            path.write_bytes(data if isinstance(data, bytes) else data.encode())
        reader = Reader(spark, Journal(on_invalid=on_invalid), encoding)
        with reader.journal.held, unwrap_task_errors():
            if kind == "ratings":
                frame = pick_ratings(reader.journal, reader.ratings(path, RatingColumns()), RatingColumns())
            elif kind == "allow":
                frame = reader.item_ids(str(path), kind, Settings(), lambda: spark.range(0))
                frame = frame.select(frame.columns[-1])
            else:
                settings = Settings(**values)
                frame = reader.vectors(path, Side.of("item", settings))
                frame = frame.select("id", "features", *filter(None, [settings.group_col]))
            return sorted(map(tuple, frame.collect()))

    return read


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize(
    ("name", "data", "encoding"),
    [
        ("ratings.csv", "\ufeffuserId,movieId,rating,timestamp\r\n1,0104257,4.5,9\r\n\r\nJosé,7,3,9\r\n", "utf-8"),
        ("u.data", "1\t0104257\t4.5\t881250949\nJosé\t7\t3\t891717742\n".encode("latin-1"), "latin-1"),
        ("ratings.dat.gz", gzip.compress("1::0104257::4.5::9\nJosé::7::3::9\n".encode()), "utf-8"),
        ("packed", gzip.compress("1,0104257,4.5\nJosé,7,3\n".encode("utf-16")), "utf-16"),
        (
            "my export",
            'Bewertungen\n"RATING";"User ID";"Item ID"\n4,5;1;0104257\n3;José;7\n'.encode("utf-16"),
            "utf-16",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_ratings_as_people_have_them(read, name, data, encoding):
    assert read("ratings", name, data, encoding=encoding) == RATINGS


@pytest.mark.thorough
def test_netflix_file_that_spark_cuts_into_blocks(spark, classic, read):
    text = "".join(
        f"{movie}:\n" + "".join(f"{user},{movie % 5},2005-09-06\n" for user in range(300)) for movie in (1, 2, 13)
    )
    spark.conf.set("spark.sql.files.maxPartitionBytes", "3000")
    try:
        found = read("ratings", "combined_data_1.txt", text)
    finally:
        spark.conf.unset("spark.sql.files.maxPartitionBytes")
    assert found == [(user, movie, movie % 5) for user in range(300) for movie in (1, 2, 13)]


@pytest.mark.thorough
def test_folder_of_netflix_files_and_plain_pairs(read, tmp_path):
    (tmp_path / "training").mkdir()
    for movie in (1, 2):
        (tmp_path / "training" / f"mv_{movie}.txt").write_text(f"{movie}:\n7,{movie + 2},2005-09-06\n")
    assert read("ratings", "training", None) == [(7, 1, 3.0), (7, 2, 4.0)]
    assert read("ratings", "pairs.txt", "1 2\n3 4\n") == [(1, 2), (3, 4)]


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("user,item,rating\n1,2,3\n4,5\n", r"ratings: 1 of 2 rows are malformed: not 3 fields .* \(lines '4,5'\)"),
        ("user;item;rating\n1;2;1.234\n4;5;2,5\n", "'1.234' is ambiguous"),
        ("1,2,881250949\n", "may be a time rather than a rating"),
        ("user,item,stars\n1,2,3\n", "not clear which of 'stars' is the rating"),
        ("who,what,rating\n1,2,3\n", "no column 'user_id'. The columns are 'who', 'what', 'rating'"),
        ("user,item,rating\n1,2,3\nTotal,2,3\n", "looks like a spreadsheet's total"),
        (None, "ratings: .*r.csv does not exist"),
    ],
)
def test_unclear_file_says_why(read, data, message):
    with pytest.raises(InputError, match=message):
        read("ratings", "r.csv", data)


def test_malformed_rows_can_be_set_aside(read):
    assert read("ratings", "r.csv", "user,item,rating\n1,2,3\n4,5\n", "skip") == [(1, 2, 3.0)]


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("cell.csv", 'ID,Features\n1,"[0.5, -2]"\n2,"[1.5\n 1e-3]"\n'),
        ("commas.csv", 'id;features\n1;"[0,5; -2]"\n2;[1,5 0,001]\n'),
        ("wide.csv", ",f10,id,age,f2\n0,\N{MINUS SIGN}2,1.0,33,0.5\n1,0.001,2.0,44,1.5\n"),
        ("bare.tsv", "1\t0.5\t-2\n2\t1.5\t0.001\n"),
        ("lines.jsonl", '{"id": 1, "features": [0.5, -2]}\n\n{"features": ["1.5", 1e-3], "id": 2}\n'),
    ],
    ids=lambda value: value if len(value) < 15 else "",
)
def test_vectors_in_text(read, name, data):
    assert read("items", name, data) == VECTORS


def test_groups_and_quoted_ids_in_text(read):
    data = '{"id": "1", "features": [1], "land": ["DE", "a, b"]}\n{"id": "2", "features": [2], "land": "FR"}\n'
    assert read("items", "v.json", data, group_col="land") == [("1", [1.0], '["DE","a, b"]'), ("2", [2.0], "FR")]


@pytest.mark.parametrize("file_format", ["parquet", "orc"])
def test_binary_formats_are_known_by_their_first_bytes(spark, read, tmp_path, file_format):
    spark.createDataFrame(VECTORS, "id long, features array<double>").coalesce(1).write.save(
        str(tmp_path / "v"), file_format
    )
    shutil.copy(next((tmp_path / "v").glob("part-*")), tmp_path / "000000_0")
    assert read("items", "v", None) == read("items", "000000_0", None) == VECTORS


def test_id_lists(read):
    assert read("allow", "bare.txt", "007\n12\n") == [("007",), ("12",)]
    assert read("allow", "films.csv", 'title,movieId\n"Heat, The",6\n') == [(6,)]
    assert read("allow", "empty.txt", "") == []
