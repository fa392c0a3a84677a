"""`where` means what Spark SQL means by a cross join, that filter and the top k."""

import datetime
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pytest
from pyspark.sql import functions as F

import alsh_spark
from alsh_spark import InputError, SettingsError
from tests.reference import assert_hashed, assert_promises, ids_of, lists_of

pytestmark = pytest.mark.usefixtures("eager_hashing")

DAY = datetime.date(2026, 1, 1)
NOON = datetime.datetime(2026, 1, 1, 12)
VALUES = {
    "n int": [-1, 0, 1, 2, 3],
    "big long": [2**53, 2**53 + 1, 2**53 + 2],
    "x double": [-0.0, 0.0, 0.1, 1.5, float("nan"), float("inf"), -float("inf")],
    "small float": [0.1, 1.5, 2.0],
    "money decimal(9, 2)": [Decimal("0.10"), Decimal("1.50"), Decimal("2.00")],
    "name string": ["", "a", "B", "é", "a'b", "\U0001f600", "\uffee"],
    "digits string": ["1", "2", "10"],
    "day date": [DAY + datetime.timedelta(days) for days in range(3)],
    "at timestamp": [NOON + datetime.timedelta(hours=hours) for hours in (-12, 0, 30)],
    "flag boolean": [True, False],
    "tags array<string>": [[], ["a"], ["a", "B"], ["é", None], [None], ["B", "B"]],
    "codes array<int>": [[], [1], [2, 3], [0, None]],
}
SHOP = "item.n <= user.n AND item.money BETWEEN user.n AND user.n + 2 AND array_contains(item.tags, user.name)"
FILTERS = [
    SHOP,
    "NOT arrays_overlap(item.tags, user.tags) AND item.flag AND user.n IS NOT NULL",
    *(f"item.x {operator} user.x" for operator in ("<", "<=", "=", "<>", ">=", ">")),
    "user.big < item.big AND item.name != user.name",
    "item.name > user.name",
    "item.small <= user.x",
    "item.money = user.small",
    "item.digits < user.n + 1",
    "user.at BETWEEN item.day AND date_add(item.day, 1)",
    "item.flag = user.flag AND cast(item.at as timestamp_ntz) >= cast(user.at as timestamp_ntz)",
    "NOT array_contains(user.codes, item.n) AND arrays_overlap(user.tags, item.tags)",
    "NOT array_contains(item.tags, user.name) AND (item.n > 0 OR item.x IS NULL) AND item.id <> user.id",
]
MANY_EMPTY = {"ignore_warnings": "empty-lists"}
PLANS = [{}, {"plan": "sharded", "nodes": 2}, {"plan": "routed", "nodes": 3}]


@pytest.fixture(scope="module")
def shop(spark, tmp_path_factory):
    rng = np.random.default_rng(0)

    def side(count, name):
        def drawn(values):
            return [*values, None][rng.integers(len(values) + 1)]

        rows = [
            (id_, rng.integers(-9, 9, 3).astype(float).tolist(), *map(drawn, VALUES.values())) for id_ in range(count)
        ]
        columns = ", ".join("`{}` {}".format(*column.split(" ", 1)) for column in VALUES)
        path = str(tmp_path_factory.mktemp("shop") / name)
        spark.createDataFrame(rows, f"id long, features array<float>, {columns}").coalesce(1).write.parquet(path)
        return spark.read.parquet(path)

    return SimpleNamespace(users=side(40, "users"), items=side(90, "items"))


def by_cross_join(users, items, where, k, owner="user"):
    pairs = users.alias("u").crossJoin(items.alias("i")).where(where.replace("user.", "u.").replace("item.", "i."))
    score = F.expr("aggregate(zip_with(u.features, i.features, (a, b) -> a * b), 0d, (a, b) -> a + b)")
    own, other = ("u.id", "i.id") if owner == "user" else ("i.id", "u.id")
    lists = {row.id: [] for row in (users if owner == "user" else items).select("id").collect()}
    for id_, negated, listed in sorted(pairs.select(own, -score, other).collect()):
        lists[id_].append((listed, -negated))
    return {id_: found[:k] for id_, found in lists.items()}


# The types that Spark compares in depend on its version.
ON_EACH_SPARK = ("money", "digits", ".at ", "overlap")


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize(
    "where",
    [pytest.param(where, marks=[pytest.mark.each_spark] * any(map(where.count, ON_EACH_SPARK))) for where in FILTERS],
)
def test_lists_are_those_of_a_cross_join(shop, where):
    plan = PLANS[FILTERS.index(where)] if where in FILTERS[:3] else {}
    expected = by_cross_join(shop.users, shop.items, where, 20)
    assert any(expected.values())
    assert lists_of(alsh_spark.recommend(shop.users, shop.items, 20, where=where, **MANY_EMPTY, **plan)) == expected


@pytest.mark.thorough
def test_other_directions_keep_the_tables_names(shop):
    where = "item.n < user.n AND user.flag AND item.x > 0"
    found = alsh_spark.top_users(shop.users, shop.items, 5, where=where)
    assert lists_of(found) == by_cross_join(shop.users, shop.items, where, 5, owner="item")
    similar = alsh_spark.similar_items(shop.items, 5, where=where)
    assert lists_of(similar) == by_cross_join(shop.items, shop.items, f"{where} AND item.id <> user.id", 5)


@pytest.mark.thorough
@pytest.mark.parametrize("plan", [PLANS[0], pytest.param(PLANS[2], marks=pytest.mark.each_spark)], ids=str)
def test_a_saved_index_keeps_its_filter(shop, tmp_path, plan):
    where = f"{SHOP} AND item.flag AND item.at <= user.at AND user.n < 3"
    alsh_spark.build_index(shop.items, shop.users, where=where, **MANY_EMPTY, **plan).save(tmp_path / "index")
    index = alsh_spark.load_index(tmp_path / "index")
    assert lists_of(index.recommend(shop.users, **MANY_EMPTY)) == by_cross_join(shop.users, shop.items, where, 10)
    with pytest.raises(InputError, match=r"the index compares .* as bigint, and these users have double"):
        index.recommend(shop.users.withColumn("n", F.col("n") + F.lit(0.5).cast("double")))


@pytest.mark.thorough
@pytest.mark.newest
@pytest.mark.parametrize("plan", PLANS[::2], ids=str)
def test_recall_holds_and_no_list_is_wrongly_short(world, plan):
    users = world.users.selectExpr("*", "id % 90 as low", "if(id % 10 = 0, 0, 50) as width")
    items = world.items.selectExpr("*", "id * 7 % 200 as price")
    where = "item.price BETWEEN user.low AND user.low + user.width"
    lists = alsh_spark.recommend(users, items, exclude=world.seen, where=where, recall=0.95, **plan)
    lows, prices = np.arange(1200)[:, None] % 90, np.arange(1500) * 7 % 200
    allowed = (lows <= prices) & (prices <= lows + np.where(np.arange(1200)[:, None] % 10, 50, 0))
    assert assert_promises(list(lists_of(lists).values()), np.where(allowed, world.scores, -np.inf), 10).mean() >= 0.95
    report = alsh_spark.report_of(lists)
    assert_hashed(report)
    assert report["matches"]["where"]["share_of_pairs"] == pytest.approx(allowed.mean(), abs=0.03)


@pytest.mark.thorough
def test_columns_of_text_files_have_the_types_that_they_spell(cli, tiny, tmp_path):
    (tmp_path / "items.csv").write_text(
        'item_id,price,zip,regions\n10,100,01067,"[1, 2]"\n20,9.5,01067,[2]\n30,N/A,1067,[]\n'
    )
    (tmp_path / "users.csv").write_text("user_id,budget,zip,region\n1,20,01067,2\n2,200,01067,1\n")
    where = "item.price <= user.budget AND item.zip = user.zip AND array_contains(item.regions, user.region)"
    details = ["--item-details", tmp_path / "items.csv", "--user-details", tmp_path / "users.csv"]
    code, _, error = cli("recommend", *tiny.flags, *details, "--where", where, "--output", tmp_path / "out")
    assert code == 0, error
    assert ids_of(tmp_path / "out") == {1: [20], 2: [10]}
    for price, cause in (("ask us", "holds numbers but also 'ask us'"), ('"1,200"', "'1,200' is ambiguous")):
        (tmp_path / "items.csv").write_text(f"item_id,price\n10,100\n20,9.5\n30,{price}\n")
        code, _, error = cli(
            "recommend", *tiny.flags, *details[:2], "--where", "item.price > 1", "--output", tmp_path / "no"
        )
        assert code == 3 and cause in error


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("where", "error", "message"),
    [
        ("item.colour = user.name", InputError, "items: there is no column 'colour'"),
        ("price < 5", SettingsError, "Write each column as user.NAME or item.NAME"),
        ("item.n + 1", InputError, "is int, and not true or false"),
        ("item.day < user.n", InputError, "compares date with int"),
        ("item.tags = user.tags", InputError, "compares array<string>, and not numbers, dates or text"),
        ("array_contains(item.name, user.name)", InputError, "is string, and not a list"),
        ("item.n > 99", InputError, "where and the allow and deny lists leave none of the 90 items"),
    ],
)
def test_a_filter_that_cannot_work_names_its_fault(shop, where, error, message):
    with pytest.raises(error, match=message):
        alsh_spark.recommend(shop.users, shop.items, where=where)
