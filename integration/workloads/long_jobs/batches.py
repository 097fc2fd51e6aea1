"""Spark appends Parquet to one table, batch after batch."""

import time

import pace
from pyspark.sql import SparkSession, functions

spark = SparkSession.builder.master("local[2]").config("spark.ui.enabled", "false").getOrCreate()
for point in 1, 2, 3:
    for batch in range(point * 2, point * 2 + 2):
        rows = spark.range(batch * 100, batch * 100 + 100).withColumn("part", functions.col("id") % 2)
        rows.write.mode("append").partitionBy("part").parquet("/vol/table")
    while not pace.may_pass(point):
        time.sleep(0.1)
print(spark.read.parquet("/vol/table").agg(functions.count("id"), functions.sum("id")).collect())
