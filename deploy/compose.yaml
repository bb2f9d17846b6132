# A scheduler, two workers, an S3 server, and one audit of a folder into that server:
#   PHOTOS=~/Pictures AWS_SECRET_ACCESS_KEY=choose-one docker compose -f deploy/compose.yaml run --build job
x-credentials: &credentials
  AWS_ACCESS_KEY_ID: iqa-dask
  AWS_SECRET_ACCESS_KEY: ${AWS_SECRET_ACCESS_KEY:?choose a secret for the S3 server}

x-iqa-dask: &iqa-dask
  image: iqa-dask:0.3.0
  pull_policy: never
  init: true
  environment:
    <<: *credentials
    AWS_ENDPOINT_URL: http://s3:8333
    AWS_EC2_METADATA_DISABLED: "true"
  volumes: ["${PHOTOS:?name the folder to audit}:/photos:ro"]

services:
  s3:
    image: chrislusf/seaweedfs
    command: [server, -dir=/data, -ip.bind=0.0.0.0, -master.telemetry=false, -s3]
    environment: *credentials
    volumes: ["audits:/data"]
    ports: ["127.0.0.1:8333:8333"]
    healthcheck: # which also makes the bucket
      test: echo 's3.bucket.create -name audits' | weed shell; echo s3.bucket.list | weed shell | grep audits
      interval: 5s
      retries: 24

  scheduler:
    <<: *iqa-dask
    build: { context: .., dockerfile: deploy/Dockerfile } # for all three
    pull_policy: build
    command: [dask, scheduler]
    ports: ["127.0.0.1:8787:8787"]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 8786))"]
      interval: 5s

  worker:
    <<: *iqa-dask
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1"]
    deploy: { replicas: 2 }
    depends_on: [scheduler]

  job:
    <<: *iqa-dask
    command:
      - iqa-dask
      - audit
      - /photos
      - --out=s3://audits/photos
      - --scheduler=tcp://scheduler:8786
      - --scratch=/home/iqa/scratch
      - --verify=3.5%
      - --other-files
      - --fail-on=vanished>0,corrupted>0,conflicting>0,unreadable>0,missing>0,invalid_bag>0,newly_damaged>0,worse>0,lost>0
    mem_limit: 2g
    depends_on:
      s3: { condition: service_healthy }
      scheduler: { condition: service_healthy }
      worker: { condition: service_started }

volumes:
  audits:
