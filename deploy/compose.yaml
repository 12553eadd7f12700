# A scheduler, two workers and the demo, over TLS. No port is published. See docs/deploy.md.
x-node: &node
  image: gpdask
  user: ${OWNER:?set OWNER=$$(id -u), the user who can read the certificates}
  working_dir: /tmp
  environment:
    HOME: /tmp
  volumes:
    - ./tls:/tls:ro

services:
  scheduler:
    <<: *node
    command: >-
      dask scheduler --protocol tls --port 8786 --dashboard-address 127.0.0.1:0
      --tls-ca-file /tls/ca.pem --tls-cert /tls/cert.pem --tls-key /tls/key.pem
  worker:
    <<: *node
    depends_on: [scheduler]
    scale: 2
    command: >-
      dask worker tls://scheduler:8786 --nthreads 1 --memory-limit 4GB
      --dashboard-address 127.0.0.1:0
      --tls-ca-file /tls/ca.pem --tls-cert /tls/cert.pem --tls-key /tls/key.pem
  demo:
    <<: *node
    depends_on: [worker]
    volumes:
      - ./tls:/tls:ro
      - ./output:/output
    command: >-
      gpdask demo --output /output --overwrite --scheduler tls://scheduler:8786
      --tls-ca-file /tls/ca.pem --tls-cert /tls/cert.pem --tls-key /tls/key.pem
