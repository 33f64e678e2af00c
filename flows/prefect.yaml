# The bcdf deployments for a work pool. bcdf must be installed where the worker runs.
#
#   export BCDF_CONFIG=/data/deal/cdo.toml BCDF_OUT=/data/deal/out    # absolute, as the worker sees them
#   export BCDF_SCHEDULER=tcp://127.0.0.1:8786                        # optional: a running Dask cluster
#   prefect work-pool inspect bcdf    # must succeed first: a worker makes the pool as it starts
#   prefect --no-prompt deploy --all --prefect-file flows/prefect.yaml
name: bcdf

# The flows are in the installed package, so there is no code to fetch.
pull: []

definitions:
  work_pool: &work_pool
    name: bcdf
    job_variables:
      env:
        DO_NOT_TRACK: "1"
        PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
        OPENBLAS_NUM_THREADS: "1"

deployments:
  - name: solve
    entrypoint: bcdf.flows.deployments.solve
    work_pool: *work_pool
    concurrency_limit: {limit: 1, collision_strategy: ENQUEUE}
    parameters:
      config: "{{ $BCDF_CONFIG }}"
      out: "{{ $BCDF_OUT }}/solve"
      scheduler: "{{ $BCDF_SCHEDULER }}"

  - name: sweep
    entrypoint: bcdf.flows.deployments.sweep
    work_pool: *work_pool
    concurrency_limit: {limit: 1, collision_strategy: ENQUEUE}
    parameters:
      config: "{{ $BCDF_CONFIG }}"
      out: "{{ $BCDF_OUT }}/sweep"
      scheduler: "{{ $BCDF_SCHEDULER }}"
      over:
        pool.min_income_bp: [80, 100, 120]

  - name: recompute
    entrypoint: bcdf.flows.deployments.recompute
    work_pool: *work_pool
    # A run that falls due while the one before still works is dropped. The next one reads the newest files.
    concurrency_limit: {limit: 1, collision_strategy: CANCEL_NEW}
    paused: false  # `bcdf serve` leaves a deployment of this name paused when it stops
    schedules:
      - cron: "0 6 * * 1-5"
        timezone: UTC
    parameters:
      config: "{{ $BCDF_CONFIG }}"
      out: "{{ $BCDF_OUT }}"
      scheduler: "{{ $BCDF_SCHEDULER }}"
