"""Without its connector, no table format's folder is read as plain files. tests/platforms has the connectors."""

import pytest

from tests.reference import vector_table, write_table

MARKS = {
    "Delta": "_delta_log/00000000000000000000.json",
    "Iceberg": "metadata/v1.metadata.json",
    "Hudi": ".hoodie/hoodie.properties",
    "Paimon": "schema/schema-0",
}


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize("kind", MARKS)
def test_table_and_every_part_of_it_are_refused(cli, tiny, tmp_path, kind):
    table = tmp_path / "lake, a" / "shop=1"
    write_table(vector_table([[1, 0]]), table / "day=1", 1)
    (table / MARKS[kind]).parent.mkdir()
    (table / MARKS[kind]).write_text("{}")
    flags = ["recommend", *tiny.flags[:2], "--output", tmp_path / "out", "--items"]
    code, _, err = cli(*flags, f"file://{table}")
    assert (code, f"lacks the {kind}" in err) == (3, True), err
    for part in (table / "day=1", f"file:{table}/day=*/*.parquet", f"{tmp_path}/l*/shop=1/day={{1,2}}", table.parent):
        code, _, err = cli(*flags, part)
        assert (code, f"of the {kind} table" in err) == (3, True), err


@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_output_in_a_format_with_no_connector_is_refused_before_the_search(cli, classic, tmp_path, kind):
    flags = ["--users", "/none", "--items", "/none", "--output", tmp_path / "out", "--output-format", kind]
    code, _, err = cli("recommend", *flags)
    assert (code, f"lacks the {kind.title()}" in err, list(tmp_path.iterdir())) == (4, True, []), err
