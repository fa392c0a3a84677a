"""`TopK` behaves as Spark's own stages do."""

import pytest
from pyspark.errors import IllegalArgumentException

from alsh_spark import SettingsError
from alsh_spark.ml import TopK, TopKModel
from tests.reference import ids_of


def lists_by(model, users, params=None):
    return ids_of(model.transform(users, params).select("id", model.getOutputCol()))


def test_getters_and_setters():
    stage = TopK().setK(3).setParams(quotaCol="genre", quota=2)
    assert (stage.getK(), stage.getQuotaCol(), stage.getWhere(), TopK().getK()) == (3, "genre", None, 10)
    assert "maxUsersPerItem: " in stage.explainParams() and stage.copy({stage.k: 4}).getK() == 4
    for wrong in ({"kk": 1}, {"k": "many"}):
        with pytest.raises(TypeError):
            TopK(**wrong)


@pytest.mark.thorough
@pytest.mark.each_spark
def test_params_of_transform_apply_or_stop(spark, tiny, tmp_path):
    model = TopK(k=2).fit(tiny.items)
    users = tiny.users.selectExpr("*", "array(20) as seen")
    assert lists_by(model, users, {model.k: 1, model.seenCol: "seen"}) == {1: [10], 2: [30]}
    with pytest.raises(SettingsError, match="similarity was fixed as 'inner'"):
        model.transform(users, {model.similarity: "euclidean"})
    with pytest.raises(IllegalArgumentException, match="Output column seen already exists"):
        model.transform(users, {model.outputCol: "seen"})
    for k in (2, 1):
        model.setK(k).write().overwrite().save(str(tmp_path / "model"))
        TopK(k=k).write().overwrite().save(str(tmp_path / "stage"))
    assert lists_by(TopKModel.load(str(tmp_path / "model")), users) == {1: [10], 2: [20]}
    assert TopK.load(str(tmp_path / "stage")).getK() == 1


@pytest.mark.thorough
@pytest.mark.each_spark
def test_a_rule_on_both_sides_survives_a_save(tiny, tmp_path):
    items, users = tiny.items.selectExpr("*", "id as price"), tiny.users.selectExpr("*", "10 * id as budget")
    TopK(where="item.price <= user.budget").fit(items).save(str(tmp_path / "model"))
    model = TopKModel.load(str(tmp_path / "model"))
    assert lists_by(model, users) == {1: [10], 2: [20, 10]}
    with pytest.raises(SettingsError, match="cannot be saved over that"):
        model.write().overwrite().save(str(tmp_path / "model"))
