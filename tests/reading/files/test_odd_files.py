"""Files that could be misread in silence are read rightly, or refused with their cause."""

import json

import pytest

from tests.reference import ids_of

pytestmark = [pytest.mark.thorough, pytest.mark.newest]

USERS, ITEMS = "id,features\n7,[1]\n", "id,features\n1,[3]\n2,[2]\n3,[1]\n"


@pytest.fixture
def recommend(cli, tmp_path):
    """Writes each input's text or bytes, and returns the one user's list, or else the error."""

    def run(*flags, **inputs):
        for name, content in ({"users": USERS, "items": ITEMS} | inputs).items():
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
            flags += (f"--{name}", tmp_path / name)
        code, _, err = cli("recommend", *flags, "--output", tmp_path / "out")
        return err.splitlines()[-1] if code else ids_of(tmp_path / "out")[7]

    return run


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        ({"items": "id,features\nproduct,[3]\nb,[2]\nc,[1]\n", "deny": "product\nb\n"}, "could be a header or an item"),
        ({"items": "id,features\n1,1100\n2,1010\n"}, "is a string of bits"),
        ({"items": "id,features\n1,{2:3}/2\n"}, "is a sparse vector"),
        ({"items": "1,0,2\n1,3,0\n0,1,1\n0,2,2\n"}, "holds only whole numbers"),
        ({"items": "id,features,stock\na,[3],1\nb,[2],2\nTotal,,3\n"}, "a spreadsheet's total"),
        ({"items": f"{ITEMS}Total: 3 rows\n"}, "a spreadsheet's total"),
        ({"items": "id,features\nJosé,[3]\n".encode("latin-1")}, "--encoding"),
        ({"items": ITEMS.encode("utf-16")}, "--encoding"),
        ({"items": 'id,features,title\n2,[2],a\n1,[1],"b\n0,[9],c"\n'}, "could be two rows"),
        ({"allow": "[\n  1,\n  2"}, "is no whole one"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_file_in_doubt_is_refused_with_its_cause(recommend, inputs, cause):
    assert cause in recommend(**inputs)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_a_named_encoding_is_read(recommend, encoding):
    texts = {"users": USERS, "items": "id,features\nJosé,[3]\n€,[2]\n"}
    assert recommend("--encoding", encoding, **{name: text.encode(encoding) for name, text in texts.items()}) == [
        "José",
        "€",
    ]


def test_seen_items_as_numpy_prints_whole_floats(recommend):
    assert recommend("--seen-col", "seen", users="id,features,seen\n7,[1],[1. 2.]\n") == [3]


def test_an_allow_list_as_an_indented_json_array(recommend):
    assert recommend(allow=json.dumps([3, 2], indent=2)) == [2, 3]


def test_a_quoted_line_break_late_in_a_large_file_stays_in_its_row(recommend):
    filler = "".join(f"{id_},[-{id_}],{'x' * 2000}\n" for id_ in range(2, 5000))
    assert recommend("-k", 2, items=f'id,features,title\n{filler}1,[1],"first\nsecond"\n') == [1, 2]


def test_a_log_file_under_a_path_with_an_equals_sign_is_read(cli, tiny, tmp_path):
    (tmp_path / "day=2").mkdir()
    (tmp_path / "day=2" / "seen.log").write_text("user_id,item_id\n1,10\n")
    assert cli("recommend", *tiny.flags, "--exclude", tmp_path / "day=2", "--output", tmp_path / "out")[0] == 0
    assert ids_of(tmp_path / "out")[1] == [20, 30]


def test_a_tables_name_may_stand_in_backticks(cli, spark, tiny):
    tiny.users.write.saveAsTable("quoted_users")
    flags = ("--users", "table:`quoted_users`", *tiny.flags[2:], "--output-table", "`default`.`quoted_lists`")
    assert cli("recommend", *flags)[0] == cli("recommend", *flags, "--overwrite")[0] == 0
    assert spark.table("quoted_lists").count() == 2
