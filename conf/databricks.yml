# A Databricks Asset Bundle that builds the wheel and runs it every night on serverless compute.
# From this folder: databricks bundle deploy --var schema=CATALOG.SCHEMA
# It has not been deployed to a real workspace by this project.

bundle:
  name: alsh-spark
  databricks_cli_version: ">= 0.256.0"

sync:
  paths: [..]

variables:
  schema:
    description: The catalog and schema with user_vectors, item_vectors and seen
    default: main.recommendations

artifacts:
  wheel:
    type: whl
    path: ..
    # Serverless keeps an environment for as long as the wheel's version is the same.
    dynamic_version: true
    build: python scripts/package.py dist

resources:
  jobs:
    nightly:
      name: alsh-spark nightly
      max_concurrent_runs: 1
      schedule:
        quartz_cron_expression: 0 0 3 * * ?
        timezone_id: UTC
      environments:
        - environment_key: default
          spec:
            environment_version: "2"
            # No extras: installing PySpark would break the session.
            dependencies: [../dist/*.whl]
      tasks:
        - task_key: recommend
          # Otherwise serverless retries a run that a gate has stopped.
          disable_auto_optimization: true
          environment_key: default
          python_wheel_task:
            package_name: alsh_spark
            entry_point: alsh-spark
            parameters:
              - recommend
              - --users=table:${var.schema}.user_vectors
              - --items=table:${var.schema}.item_vectors
              - --exclude=table:${var.schema}.seen
              - --output-table=${var.schema}.top_items
              - --overwrite

targets:
  default:
    default: true
