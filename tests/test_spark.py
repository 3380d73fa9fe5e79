"""The tests of the other lazy engines, on a local Spark session."""

import pytest

sql = pytest.importorskip("pyspark.sql")

from test_compare import (  # noqa: E402, F401
    test_a_cluster_in_several_variants_warns,
    test_a_metric_with_no_values,
    test_a_segment_without_an_arm_is_flagged,
    test_decimals,
    test_durations_are_in_seconds,
    test_large_integers_stay_exact,
    test_names_and_labels_stay_text,
    test_rows_and_columns,
    test_rows_left_out_are_reported,
    test_several_by_columns,
)
from test_engines import (  # noqa: E402, F401
    queries,
    test_any_shape_of_data,
    test_cluster_sums,
    test_queries_do_not_grow_with_segments_or_quantiles,
)


@pytest.fixture(scope="module")
def make(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        session = (
            sql.SparkSession.builder.master("local[2]")
            .config("spark.driver.host", "127.0.0.1")
            .config("spark.ui.enabled", "false")
            .config("spark.sql.shuffle.partitions", "2")
            .config("spark.sql.warehouse.dir", str(tmp_path_factory.mktemp("warehouse")))
            .getOrCreate()
        )
    yield session.createDataFrame
    session.stop()
