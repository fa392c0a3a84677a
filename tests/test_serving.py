"""JSON Lines, finding the newest run with no Spark, the page's lists, and `pyspark.ml`."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import alsh_spark
from tests.reference import ids_of, lists_of


@pytest.mark.thorough
def test_json_lines_as_dated_runs_that_a_program_with_no_spark_finds(spark, tiny, tmp_path):
    titles = spark.createDataFrame([(10, '<b>"Up"</b>'), (20, "Heat")], "movieId int, title string")
    options = {"output": tmp_path, "keep_runs": 2, "output_format": "json", "keep_item_cols": "title"}
    for k in (1, 2):
        report = alsh_spark.publish(tiny.users, tiny.items, k, item_details=titles, **options)
    assert report["change"]["lists"] == {"compared": 2, "share_replaced": 0, "share_of_users_kept": 1}
    assert report["showcase"]["most_recommended"][0] == {"item": {"item_id": "20", "title": "Heat"}, "lists": 2}
    assert "&lt;b&gt;&quot;Up&quot;&lt;/b&gt; (10)" in report._repr_html_()
    code = "import sys, alsh_spark; print(alsh_spark.latest_path(sys.argv[1])); assert 'pyspark' not in sys.modules"
    newest = Path(subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True).strip())
    rows = [json.loads(line) for file in newest.glob("part-*") for line in file.read_text().splitlines()]
    assert {row["user_id"]: row["recommendations"][1] for row in rows} == {
        1: {"item_id": 20, "score": 2.0, "title": "Heat"},
        2: {"item_id": 30, "score": 1.0, "title": None},
    }
    assert alsh_spark.read_latest(tmp_path).count() == 2


def test_a_folder_with_no_run_has_no_latest_path(tmp_path):
    with pytest.raises(alsh_spark.InputError, match="has no published run"):
        alsh_spark.latest_path(tmp_path)


@pytest.mark.thorough
def test_users_with_history_and_no_vector_are_counted_and_can_be_covered(tiny):
    rules = {"exclude": {9: [20]}, "fallback": [20, 30]}
    lists = alsh_spark.recommend(tiny.users, tiny.items, 1, **rules)
    assert alsh_spark.report_of(lists)["matches"]["exclude"]["users_without_a_vector"] == 1
    assert ids_of(alsh_spark.recommend(tiny.users, tiny.items, 1, cold_from_exclude=True, **rules))[9] == [30]


@pytest.mark.thorough
def test_pipeline_survives_save_and_load(classic, tiny, tmp_path):
    from pyspark.ml import Pipeline, PipelineModel

    Pipeline(stages=[alsh_spark.ml.TopK(k=2, outputCol="top")]).save(str(tmp_path / "pipeline"))
    Pipeline.load(str(tmp_path / "pipeline")).fit(tiny.items).save(str(tmp_path / "model"))
    rows = PipelineModel.load(str(tmp_path / "model")).transform(tiny.users)
    assert rows.columns == ["id", "features", "top"]
    assert lists_of(rows.selectExpr("id as user_id", "top as recommendations")) == tiny.top_two
