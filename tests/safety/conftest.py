"""A small shop whose first night is published, for the tests of what the second night may and may not do."""

import json
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from alsh_spark.cli import main
from tests.reference import best_lists, factors, ids_of, true_scores, vector_table

USERS, ITEMS = factors(40, 60, dimensions=6)
USER_IDS, ITEM_IDS = np.arange(1000, 1040), np.arange(100, 160)
SEEN = true_scores(USERS, ITEMS).argsort(axis=1)[:, -3:]
PAIRS = [(int(user), int(ITEM_IDS[item])) for user, items in zip(USER_IDS, SEEN, strict=True) for item in items]


def lines(rows, header="", mark=","):
    return "".join(f"{line}\n" for line in [header, *(mark.join(map(str, row)) for row in rows)] if line)


def right_lists(k=5, users=USERS, items=ITEMS, hidden=PAIRS, denied=()):
    allowed = np.ones((len(users), len(items)), bool)
    for user, item in hidden:
        if user - 1000 < len(users):
            allowed[user - 1000, item - 100] = False
    allowed[:, [item - 100 for item in denied]] = False
    best = best_lists(true_scores(users, items, allowed), k)
    return {1000 + user: [100 + item for item, _ in pairs] for user, pairs in enumerate(best)}


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


class Shop:
    """Runs `recommend` with the sound inputs, but for those that a test replaces. It sets no safety option."""

    def __init__(self, folder, run):
        self.folder, self.output, self._run = folder, folder / "out", run

    def saved(self, name, content):
        """Write a text or a table, and return its path."""
        path = self.folder / name
        if isinstance(content, pa.Table):
            pq.write_table(content, path)
        else:
            path.write_text(content)
        return path

    def night(self, *flags, **inputs):
        sound = {
            "users": vector_table(USERS, USER_IDS),
            "items": vector_table(ITEMS, ITEM_IDS),
            "exclude": pa.table(list(zip(*PAIRS, strict=True)), names=["user_id", "item_id"]),
        }
        given = {name: content for name, content in (sound | inputs).items() if content is not None}
        named = [word for name, content in given.items() for word in (f"--{name}", self.saved(name, content))]
        k = () if "-k" in flags else ("-k", 5)
        return self._run("recommend", *named, *k, "--output", self.output, "--overwrite", *flags)

    def lists(self):
        return ids_of(self.output)

    def report(self):
        return json.loads((self.output / "_report.json").read_text())


@pytest.fixture(scope="session")
def first_night(spark, tmp_path_factory):
    shop = Shop(tmp_path_factory.mktemp("shop"), lambda *words: main(list(map(str, words))))
    shop.night()
    assert shop.lists() == right_lists()
    return shop.output


@pytest.fixture
def shop(cli, first_night, tmp_path):
    shutil.copytree(first_night, tmp_path / "out")
    return Shop(tmp_path, cli)
