"""ALSH_SPARK_KERNEL picks a back end, and is never ignored."""

import pytest

from alsh_spark import SettingsError
from alsh_spark.core import kernel


@pytest.mark.skipif(kernel.native is None, reason="the kernel is not built")
def test_the_plain_loop_can_be_chosen_beside_any_number_of_faster_ones(monkeypatch):
    monkeypatch.setenv("ALSH_SPARK_KERNEL", "plain")
    assert kernel.back_end() == "plain"


def test_a_misspelt_name_is_refused(monkeypatch):
    monkeypatch.setenv("ALSH_SPARK_KERNEL", "avx-2")
    with pytest.raises(SettingsError, match=r"is 'avx-2', and this machine has only .*numpy"):
        kernel.back_end()
