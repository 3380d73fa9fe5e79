"""The tests of the other lazy engines, on a local Spark session."""

import numpy as np
import pyarrow as pa
import pytest
from tables import assert_as_by_hand, check, compared, events
from test_compare import (  # noqa: F401
    test_a_metric_with_no_values,
    test_decimals,
    test_large_integers_stay_exact,
    test_names_and_labels_stay_text,
    test_rows_left_out_are_reported,
    test_several_by_columns,
)
from test_engines import SHAPES, N

sql = pytest.importorskip("pyspark.sql")


@pytest.fixture(scope="module")
def make(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        session = (
            sql.SparkSession.builder.master("local[2]")
            .config("spark.driver.host", "127.0.0.1")
            .config("spark.ui.enabled", "false")
            .config("spark.sql.adaptive.enabled", "false")
            # Else the optimiser would itself run each query over the rows, one at a time.
            .config("spark.sql.execution.arrow.localRelationThreshold", "0")
            .config("spark.sql.shuffle.partitions", "2")
            .config("spark.sql.warehouse.dir", str(tmp_path_factory.mktemp("warehouse")))
            .getOrCreate()
        )
    yield session.createDataFrame
    session.stop()


@pytest.mark.parametrize(
    "shape", ["sorted", "mostly zero", "every magnitude", "infinite", "all of int64"]
)
def test_any_shape_of_data(make, shape):
    data = events(N) | {"ms": SHAPES[shape](np.random.default_rng(0))}
    check(make, data, q=[0.5, 0.97], by="site")


def test_a_join_that_repeats_its_key(make):
    data = events()
    users = make(pa.table(data)).select("user", "arm").distinct()
    visits = make(pa.table(data)).select("user", "ms", "clicks")
    assert_as_by_hand(compared(users.join(visits, users["user"] == visits["user"])), data)
