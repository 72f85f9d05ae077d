# A trial with three servers. They share one machine, so they hide nothing from its owner.
#
#   docker compose up --build --wait
#   printf 'berlin,3.7\nbern,0.1\n' | docker compose run --rm -T client import cities - --no-header --value 2
#   docker compose run --rm client get cities berlin
#   docker compose down --volumes
name: tpir

x-container: &container
  image: tpir:trial
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-follower: &follower
  TPIR_FOLLOW: http://library:7000
  TPIR_FOLLOW_TOKEN: trial-replication
  TPIR_ALLOW_PLAIN_HTTP: "true"

services:
  library:
    <<: *container
    pull_policy: build
    build: .
    environment:
      TPIR_ADMIN_TOKEN: trial-admin
      TPIR_REPLICATION_TOKEN: trial-replication
    ports: ["127.0.0.1:7001:7000"]
    volumes: ["library:/data"]

  archive:
    <<: *container
    depends_on: [library]
    environment: *follower
    ports: ["127.0.0.1:7002:7000"]
    volumes: ["archive:/data"]

  museum:
    <<: *container
    depends_on: [library]
    environment: *follower
    ports: ["127.0.0.1:7003:7000"]
    volumes: ["museum:/data"]

  client:
    <<: *container
    profiles: [client]
    environment:
      TPIR_SERVER_1_URL: http://library:7000
      TPIR_SERVER_1_TOKEN: trial-admin
      TPIR_SERVER_2_URL: http://archive:7000
      TPIR_SERVER_3_URL: http://museum:7000
      TPIR_ALLOW_PLAIN_HTTP: "true"
    healthcheck:
      disable: true
    tmpfs: ["/tmp:mode=1777"]

volumes:
  library:
  archive:
  museum:
