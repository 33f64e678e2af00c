# Dask and Prefect in containers on one machine. BCDF_DATA is the folder of configs and results, seen as /data.
#   export BCDF_DATA=$PWD/deal BCDF_USER=$(id -u):$(id -g)
#   docker compose -f cluster/compose.yaml up --build --detach --wait
name: bcdf

x-service: &service
  image: bcdf
  pull_policy: never
  init: true
  restart: unless-stopped

x-with-data: &with-data
  <<: *service
  user: ${BCDF_USER:-1000}
  volumes:
    - ${BCDF_DATA:?Set BCDF_DATA to the folder of configs and results}:/data

services:
  scheduler:
    <<: *service
    build:
      context: ..
      dockerfile: cluster/Dockerfile
    command: [dask, scheduler, --port, "8786", --dashboard-address, ":8787"]
    ports:
      - 127.0.0.1:8787:8787

  worker:
    <<: *with-data
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 2GiB, --no-dashboard]
    depends_on: [scheduler]
    deploy:
      replicas: ${BCDF_WORKERS:-2}

  prefect-server:
    <<: *service
    command: [prefect, server, start, --host, 0.0.0.0, --port, "4200"]
    environment:
      PREFECT_HOME: /prefect
      # Kept in memory, a restart would forget which runs hold the deployments' slots.
      PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE: prefect.server.concurrency.lease_storage.filesystem
      PREFECT_UI_API_URL: http://127.0.0.1:4200/api
    volumes:
      - prefect:/prefect
    ports:
      - 127.0.0.1:4200:4200
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:4200/api/health')"]
      interval: 5s
      start_period: 120s

  prefect-worker:
    <<: *with-data
    # This is the only worker, so a run that is unfinished when it starts has died.
    command:
      - sh
      - -c
      - bcdf recover --grace 0 && exec prefect worker start --pool bcdf --type process --install-policy never
    environment:
      PREFECT_API_URL: http://prefect-server:4200/api
      BCDF_SCHEDULER: tcp://scheduler:8786
      BCDF_CONFIG: /data/cdo.toml
      BCDF_OUT: /data/out
    depends_on:
      prefect-server:
        condition: service_healthy
    # The worker makes its pool. `up --wait` waits for that, because `prefect deploy` fails without it.
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import os, urllib.request as r; r.urlopen(os.environ['PREFECT_API_URL'] + '/work_pools/bcdf')
      interval: 5s
      start_period: 120s

  # Makes up for runs that are cut short while the worker lives on.
  recover:
    <<: *with-data
    command: [bcdf, recover, --every, "60"]
    environment:
      PREFECT_API_URL: http://prefect-server:4200/api
    depends_on:
      prefect-worker:
        condition: service_healthy

volumes:
  prefect:
